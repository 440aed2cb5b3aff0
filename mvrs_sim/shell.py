"""Writing commands that a user can paste into bash, zsh, PowerShell or cmd.exe alike."""

import re
import shlex
from collections.abc import Iterable

_NEEDS_NO_QUOTES = re.compile(r"[\w+=:,./-]+")
# bash and zsh give these a meaning even between double quotes.
_SPECIAL_IN_DOUBLE_QUOTES = re.compile(r'["$`]|![^= ]|\\\\|\\$')


def command_line(arguments: Iterable[str]) -> str:
    """Join arguments into a line that the shell splits back into the same arguments.

    An argument is put in double quotes if it needs any, as cmd.exe knows no others. A few, such as
    one that holds a `$`, cannot be written in one way for all shells. Those are quoted for bash
    and zsh.
    """
    return " ".join(map(_quoted, arguments))


def _quoted(argument: str) -> str:
    """One argument, with the quotes that it needs."""
    if _NEEDS_NO_QUOTES.fullmatch(argument):
        return argument
    if _SPECIAL_IN_DOUBLE_QUOTES.search(argument):
        return shlex.quote(argument)
    return f'"{argument}"'
