"""Tables and figures as LaTeX floats that fit the text's width.

All text is escaped, so a user's names cannot act as commands. Greek letters, accents and signs are
written as commands that pdflatex knows. The floats need only the packages booktabs and graphicx.
"""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from string import ascii_letters

import pandas as pd

from mvrs_sim.report.typeset.labels import SYMBOL
from mvrs_sim.report.typeset.layout import (
    Entry,
    TableLayout,
    aligned,
    lay_out,
    one_line,
    with_no_break_spaces,
)
from mvrs_sim.report.typeset.numerals import SUPERSCRIPTS

_LINES_ON_A_PAGE = 39
_CHARACTERS_IN_A_CAPTION_LINE = 100
_MOST_PENDING_FLOATS = 20  # LaTeX stops if many more have not yet found a page.
_LONGEST_LINE = 35  # A column of longer texts is wrapped,
_LONGEST_WORD = 18  # unless it has a longer word than this.
_SHRINK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}"

# What is escaped as one: a symbol such as n, a run of subscripts or superscripts, or a character.
_TOKEN = re.compile(
    rf"(?P<symbol>{SYMBOL.pattern})|(?P<subscript>[₀-₉]+)|(?P<superscript>[{SUPERSCRIPTS}]+)|."
)
# Each word is a character and then the name of its command in mathematics.
_GREEK = (
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu "
    "µmu νnu ξxi πpi ρrho ςvarsigma σsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega ΓGamma "
    "ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega"
)
_SIGNS = "±pm ×times ÷div ≤leq ≥geq ≠neq ≈approx ∞infty →to ·cdot √surd ℓell †dagger ‡ddagger"
_ACCENT_COMMANDS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING MACRON}": "=",
    "\N{COMBINING BREVE}": "u",
    "\N{COMBINING DOT ABOVE}": ".",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING RING ABOVE}": "r",
    "\N{COMBINING DOUBLE ACUTE ACCENT}": "H",
    "\N{COMBINING CARON}": "v",
    "\N{COMBINING CEDILLA}": "c",
}
_CHARACTERS = (
    {char: "\\" + char for char in "&%$#_{}"}
    | {word[0]: f"$\\{word[1:]}$" for word in f"{_GREEK} {_SIGNS}".split()}
    # These Greek letters look like Latin ones, and have no commands.
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
    # These pdflatex reads as they are.
    | {char: char for char in "ßæÆøØœŒłŁ°€£§—‘’…"}
    | {"−": "$-$", "–": "--", "“": "``", "”": "''"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # At the start of a row these would be read as arguments of the \\ before it.
    | {"[": "{[}", "*": "{*}"}
)


def table_float(frame: pd.DataFrame, caption: str, name: str) -> str:
    """A table of text as a float labelled `tab:<name>`.

    A long table is continued in further floats, since one that spans pages cannot be scaled.
    """
    layout = lay_out(frame)
    rows = [row for block in layout.blocks for row in block.rows]
    columns = [[row[j].text for row in rows] for j in range(len(layout.heads))]
    wrap_widths = [_wrap_width(column) for column in columns]
    alignment = "".join("r" if numeric else "l" for numeric in layout.numeric)
    head = [*_spanner_lines(layout), _head_line(layout, columns)]

    lines = [r"% Needs \usepackage{booktabs,graphicx}"]
    for number, body in enumerate(_bodies(layout, wrap_widths, caption)):
        if number == 0:
            title = _caption(caption, f"tab:{name}")
        else:
            title = r"\tablename~\thetable{} (continued)\par"
            if number % _MOST_PENDING_FLOATS == 0:
                lines.append(r"\clearpage")
        lines += [
            r"\begin{table}[!htbp]\centering",
            title,
            r"\medskip\footnotesize",
            _SHRINK_TO_FIT + "{%",
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\toprule",
            *head,
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def figure_float(caption: str, name: str) -> str:
    """A float that shows the file `<name>.pdf`, and is labelled `fig:<name>`."""
    lines = [
        r"% Needs \usepackage{graphicx}",
        r"\begin{figure}[!htbp]\centering",
        rf"{_SHRINK_TO_FIT}{{\includegraphics{{{name}.pdf}}}}",
        _caption(caption, f"fig:{name}"),
        r"\end{figure}",
    ]
    return "\n".join(lines) + "\n"


def inputs(groups: Iterable[Sequence[str]]) -> str:
    """Input these files of floats. Each group ends its page, so that floats do not pile up."""
    # The names are taken from this file's own folder, wherever the paper is that inputs it.
    lines = [
        r"\providecommand{\CurrentFilePath}{}",
        r"\edef\floatsfolder{\if\relax\CurrentFilePath\relax\else\CurrentFilePath/\fi}",
    ]
    for names in groups:
        if names:
            lines += [rf"\input{{\floatsfolder {name}.tex}}" for name in names]
            lines.append(r"\clearpage")
    return "".join(line + "\n" for line in lines)


def escape(text: str) -> str:
    """LaTeX that prints this text, with the paper's symbols in italics."""
    return _TOKEN.sub(_escape_token, unicodedata.normalize("NFC", one_line(text)))


def _escape_token(token: re.Match[str]) -> str:
    if token.lastgroup == "symbol":
        return f"${token[0]}$"
    if token.lastgroup in ("subscript", "superscript"):
        digits = unicodedata.normalize("NFKC", token[0]).replace("−", "--")
        return rf"\text{token.lastgroup}{{{digits}}}"
    return _escape_character(token[0])


def _escape_character(char: str) -> str:
    if char in _CHARACTERS:
        return _CHARACTERS[char]
    if char.isascii():
        return char
    decomposed = unicodedata.normalize("NFD", char)
    letter = decomposed[0]
    accent = decomposed[1:]
    if letter in ascii_letters and accent in _ACCENT_COMMANDS:
        return rf"\{_ACCENT_COMMANDS[accent]}{{{letter}}}"
    # XeTeX and LuaTeX can set any character. pdflatex would stop, so it prints the code point.
    return rf"\ifdefined\Uchar {char}\else(U+{ord(char):04X})\fi{{}}"


def _caption(caption: str, label: str) -> str:
    text = with_no_break_spaces(escape(caption), "~")
    return rf"\caption{{{text}}}\label{{{label}}}"


def _spanner_lines(layout: TableLayout) -> list[str]:
    """The row of headings that stand over several columns, and the short rules under them."""
    if not layout.spanners:
        return []
    headings = []
    rules = []
    first = 1
    for heading, span in layout.spanners:
        headings.append(rf"\multicolumn{{{span}}}{{c}}{{{escape(heading)}}}")
        if heading:
            rules.append(rf"\cmidrule(lr){{{first}-{first + span - 1}}}")
        first += span
    return [_row(headings), "".join(rules)]


def _head_line(layout: TableLayout, columns: Sequence[Sequence[str]]) -> str:
    """The row of column headings. One that is much wider than its column takes several lines."""
    heads = []
    for head, column, numeric in zip(layout.heads, columns, layout.numeric, strict=True):
        width = max(8, len(head) // 2 + 3, *map(len, column))
        lines = textwrap.wrap(head, width, break_long_words=False, break_on_hyphens=False)
        text = r"\\".join(map(escape, lines))
        if len(lines) > 1:
            side = "r" if numeric else "l"
            text = rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{text}\end{{tabular}}"
        heads.append(text)
    return _row(heads)


def _bodies(layout: TableLayout, wrap_widths: Sequence[int], caption: str) -> Iterator[list[str]]:
    """The lines in the body of each float. A block is cut only if it is longer than a page."""
    caption_lines = len(caption) // _CHARACTERS_IN_A_CAPTION_LINE
    room = max(_LINES_ON_A_PAGE - caption_lines, _LINES_ON_A_PAGE // 2)
    body: list[str] = []
    for title, rows in layout.blocks:
        for start in range(0, len(rows), room):
            part = rows[start : start + room]
            if 2 * len(part) > room:  # It fills its float, so other blocks' digits need no room.
                part = _realigned(part)
            lines = _block_lines(title, part, wrap_widths)
            if body and len(body) + len(lines) > room:
                yield body
                body = []
            if body:
                lines[0] = r"\addlinespace " + lines[0]
            body += lines
    yield body


def _realigned(rows: Sequence[tuple[Entry, ...]]) -> list[tuple[Entry, ...]]:
    """Align the decimal points of these rows among themselves alone."""
    columns = [aligned(column) for column in zip(*rows, strict=True)]
    return list(zip(*columns, strict=True))


def _block_lines(
    title: str, rows: Sequence[tuple[Entry, ...]], wrap_widths: Sequence[int]
) -> list[str]:
    """The lines of a block of rows, under its title if it has one."""
    lines = []
    if title:
        columns = len(wrap_widths)
        lines.append(_row([rf"\multicolumn{{{columns}}}{{l}}{{\textit{{{escape(title)}}}}}"]))
    for row in rows:
        lines.append(_row([_entry(x, width) for x, width in zip(row, wrap_widths, strict=True)]))
    return lines


def _wrap_width(column: Sequence[str]) -> int:
    """The width in ems at which to wrap a column of sentences, or 0 for any other column."""
    longest_text = max(map(len, column), default=0)
    longest_word = max(map(len, " ".join(column).split(" ")))
    if longest_text <= _LONGEST_LINE or longest_word > _LONGEST_WORD:
        return 0
    return min(24, max(13, longest_text // 6))


def _entry(entry: Entry, wrap_width: int) -> str:
    """One entry of a table, wrapped if it is a sentence, or padded to align its decimal point."""
    head, tail, widest = map(escape, entry)
    if wrap_width:
        return rf"\parbox[t]{{{wrap_width}em}}{{\raggedright {head}{tail}\strut\smallskip}}"
    if not widest:
        return head + tail
    # The tail is printed over a blank as wide as the column's widest tail.
    overlay = rf"\rlap{{{tail}}}" if tail else ""
    return rf"{head}{overlay}\phantom{{{widest}}}"


def _row(entries: Sequence[str]) -> str:
    return " & ".join(entries) + r" \\"
