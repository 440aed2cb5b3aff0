"""How the command `python -m mvrs_sim` writes to the terminal, and how it ends on an error."""

import codecs
import io
import logging
import os
import sys
from typing import NoReturn

from mvrs_sim.errors import InputError

_IN_ASCII = {"±": "+/-", "×": "x", "–": "-", "−": "-", "“": '"', "”": '"'}


def set_up_terminal() -> None:
    """Show the package's log, and let tables print on a console that lacks some characters."""
    logger = logging.getLogger("mvrs_sim")
    logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    codecs.register_error("mvrs_sim", _ascii_replacement)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="mvrs_sim")


def fail(error: object) -> NoReturn:
    """Print an exception or a message in one line, and exit: with 2 for bad input, else with 1."""
    if isinstance(error, BrokenPipeError):  # Our reader, such as `head`, has had enough.
        # Python would complain when it flushes the closed pipe at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    print(f"error: {' '.join(str(error).splitlines())}", file=sys.stderr)
    sys.exit(2 if isinstance(error, InputError | str) else 1)


def _ascii_replacement(error: UnicodeError) -> tuple[str, int]:
    """A codec's error handler: the text for a character it cannot encode, and where to go on."""
    from mvrs_sim.report.typeset.numerals import SUPERSCRIPTS

    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    if character in SUPERSCRIPTS:  # 10⁻⁷ becomes 10^-7.
        replacement = "-0123456789"[SUPERSCRIPTS.index(character)]
        if error.object[error.start - 1] not in SUPERSCRIPTS:
            replacement = "^" + replacement
    else:
        escaped = character.encode("unicode_escape").decode()
        replacement = _IN_ASCII.get(character, escaped)
    return replacement, error.start + 1
