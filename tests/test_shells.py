"""Every command that we show can be pasted into bash, zsh, PowerShell and cmd.exe.

The four agree on little: words of plain characters, and text in double quotes. So a command has no
single quotes, `# comment`, variable or second line. A script for bash alone goes in a `bash` block,
which is not checked.
"""

import ast
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from mvrs_sim.shell import command_line
from mvrs_sim.study.config.compose import GROUPS, KEYS

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("examples/**/*.md")]
SOURCES = [*ROOT.glob("mvrs_sim/**/*.py"), *ROOT.glob("examples/**/*.py")]
CONFIGS = [
    x for name in ("conf", "experiments", "examples") for x in ROOT.glob(f"{name}/**/*.yaml")
]

WORD = r'[\w+=:,./-]+|"(?:[^"$`%!\\]|!=)+"'
PORTABLE = re.compile(rf"(?:{WORD})(?: +(?:{WORD}))*")
NOT_EVERYWHERE = re.compile(r"(source|export|\w+=\S*) ")  # a command cannot start so in all four
PROGRAM = r"(?:python3? -m|python3? \S+\.py|mvrs-fit|pip install) "
KEY = rf"(?:{'|'.join([*KEYS, *GROUPS])}|hydra)(?:[./][\w.]+)?="
# An argument that is shown alone needs the same quotes as in a command.
BADLY_QUOTED = re.compile(rf"'\+*(?:{KEY}|X=|--\w)[^']*'|(?<![\w.\"']){KEY}\[[\w.,-]+\]")


def is_portable(command):
    return bool(PORTABLE.fullmatch(command)) and not NOT_EVERYWHERE.match(command)


def read_page(path):
    """A page's commands, and the other code that stands in its sentences."""
    text = path.read_text("utf-8")
    blocks = re.findall(r"^```(?:sh|shell|console)\n(.*?)^```", text, re.M | re.S)
    lines = [line.strip() for block in blocks for line in block.splitlines() if line.strip()]
    for block in re.findall(r"^```text\n(.*?)^```", text, re.M | re.S):  # shown, but never run
        lines += read_texts([block])[0]
    prose = re.sub(r"^```.*?^```", "", text, flags=re.M | re.S)
    spans = [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose)]
    commands = [span for span in spans if re.match(rf"{PROGRAM}|make ", span)]
    return lines + commands, [span for span in spans if span not in commands]


def read_texts(texts):
    """The commands that have a line or backticks to themselves in some texts, and those texts."""
    starts = rf"(?:^[ #]*(?:\$ )?|`)({PROGRAM}[^`\n]*)"
    return [x.strip() for text in texts for x in re.findall(starts, text, re.M)], texts


def read_source(path):
    """The same for a module's help, hints and docstrings. X stands for an f-string's fields."""
    tree = ast.parse(path.read_bytes())
    texts, parts = [], set()
    for node in ast.walk(tree):
        if isinstance(node, ast.JoinedStr):
            parts.update(node.values)
            texts.append(
                "".join(x.value if isinstance(x, ast.Constant) else "X" for x in node.values)
            )
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in parts:
            texts.append(node.value)
    # A text without a space is no message, and one with >>> is Python.
    return read_texts([text for text in texts if " " in text and ">>>" not in text])


@pytest.fixture(scope="module")
def shown():
    """For each file, its commands and its other texts."""
    found = {path: read_page(path) for path in PAGES}
    found |= {path: read_source(path) for path in SOURCES}
    found |= {path: read_texts([path.read_text("utf-8")]) for path in CONFIGS}
    return {path.relative_to(ROOT).as_posix(): x for path, x in found.items()}


def test_every_command_suits_all_four_shells(shown):
    for name in ("README.md", "conf/hydra/help/mvrs_sim.yaml", "mvrs_sim/cli/fit.py"):
        assert shown[name][0]
    faults = []
    for name, (commands, texts) in shown.items():
        faults += [f"{name}: {command}" for command in commands if not is_portable(command)]
        faults += [f"{name}: {found}" for text in texts for found in BADLY_QUOTED.findall(text)]
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    "command",
    [
        "make demo  # a short study",
        "python -m mvrs_sim 'k=[5,10]'",
        "python -m mvrs_sim k=[5,10]",
        "python -m mvrs_sim n=1000 \\",
        'python -m mvrs_sim "out=$HOME"',
        "MVRS_SIM_DATA=data make test",
        "source .venv/bin/activate",
    ],
)
def test_what_one_shell_would_misread_is_found(command):
    assert not is_portable(command)


# For each shell: how it runs a script, the script's suffix, and how a line calls a quoted path.
SHELLS = {
    "bash": ([], ".sh", ""),
    "zsh": (["-f"], ".sh", ""),
    "pwsh": (["-NoProfile", "-File"], ".ps1", "& "),
    "cmd": (["/q", "/c"], ".bat", ""),
}


@pytest.mark.parametrize("shell", SHELLS)
def test_a_real_shell_splits_the_commands_as_we_do(shown, tmp_path, shell):
    if not shutil.which(shell) or (os.name == "nt" and shell == "bash"):  # That one starts WSL.
        pytest.skip(f"needs {shell}")
    commands = [x for own, _ in shown.values() for x in own if is_portable(x) and x.isascii()]
    commands.append(command_line(["case.formula=I(y > 0) ~ a * b", "k=[1,2]", "out=it's", "a;b"]))
    words = sorted({word for command in commands for word in re.findall(WORD, command)})
    lines = [" ".join(words[start : start + 100]) for start in range(0, len(words), 100)]
    options, suffix, call = SHELLS[shell]
    (tmp_path / "show.py").write_text("import json, sys; print(json.dumps(sys.argv[1:]))")
    script = tmp_path / f"commands{suffix}"
    script.write_text("".join(f'{call}"{sys.executable}" show.py {line}\n' for line in lines))
    printed = subprocess.check_output([shell, *options, script], cwd=tmp_path, text=True)
    assert list(map(json.loads, printed.splitlines())) == list(map(shlex.split, lines))


@pytest.mark.parametrize("argument", ["", "out=${now:%H}", 'a"b', "a\\", r"\\server\x", "`a b`"])
def test_any_argument_is_quoted_at_least_for_bash(argument):
    if os.name == "nt":
        pytest.skip("needs bash")
    line = command_line(["printf", "[%s]", argument])
    assert subprocess.check_output(["bash", "-c", line], text=True) == f"[{argument}]"
