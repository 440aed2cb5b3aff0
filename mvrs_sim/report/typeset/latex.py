"""Tables and figures as LaTeX floats that fit the text's width, in which text stays text."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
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
_MOST_PENDING_FLOATS = 20  # LaTeX stops if many more have not yet found a page.
_LONGEST_LINE, _LONGEST_WORD = 35, 18  # Longer text is wrapped, if its words allow.
_SHRINK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}"

_PIECE = re.compile(
    rf"(?P<symbol>{SYMBOL.pattern})|(?P<subscript>[₀-₉]+)|(?P<superscript>[{SUPERSCRIPTS}]+)|."
)
_GREEK = (
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu "
    "µmu νnu ξxi πpi ρrho ςvarsigma σsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega ΓGamma "
    "ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega"
)
_SIGNS = "±pm ×times ÷div ≤leq ≥geq ≠neq ≈approx ∞infty →to ·cdot √surd ℓell †dagger ‡ddagger"
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307", "`'^~=u.", strict=True))
_ACCENTS |= dict(zip("\u0308\u030a\u030b\u030c\u0327", '"rHvc', strict=True))
_CHARACTERS = (
    {char: "\\" + char for char in "&%$#_{}"}
    | {word[0]: f"$\\{word[1:]}$" for word in f"{_GREEK} {_SIGNS}".split()}
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
    | {char: char for char in "ßæÆøØœŒłŁ°€£§—‘’…"}
    | {"−": "$-$", "–": "--", "“": "``", "”": "''"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # At the start of a row these would be read as arguments of the \\ before it.
    | {"[": "{[}", "*": "{*}"}
)


def table_float(frame: pd.DataFrame, caption: str, name: str) -> str:
    """A long table is continued in further floats, since one that spans pages cannot be scaled."""
    layout = lay_out(frame)
    rows = [row for _, block in layout.blocks for row in block]
    columns = [["", *(row[j].head + row[j].tail for row in rows)] for j in range(len(layout.heads))]
    alignment = "".join("r" if numeric else "l" for numeric in layout.numeric)
    top = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", *_head(layout, columns), r"\midrule"]
    lines = [r"% Needs \usepackage{booktabs,graphicx}"]
    for part, body in enumerate(_pages(layout, list(map(_wrapped_width, columns)), caption)):
        lines += [r"\clearpage"] * (part > 0 and part % _MOST_PENDING_FLOATS == 0)
        title = (
            r"\tablename~\thetable{} (continued)\par" if part else _caption(caption, "tab", name)
        )
        lines += [r"\begin{table}[!htbp]\centering", title]
        lines += [r"\medskip\footnotesize", _SHRINK_TO_FIT + "{%"]
        lines += [*top, *body, r"\bottomrule", r"\end{tabular}}", r"\end{table}"]
    return "\n".join([*lines, ""])


def figure_float(caption: str, name: str) -> str:
    picture = rf"{_SHRINK_TO_FIT}{{\includegraphics{{{name}.pdf}}}}"
    lines = [r"% Needs \usepackage{graphicx}", r"\begin{figure}[!htbp]\centering", picture]
    return "\n".join([*lines, _caption(caption, "fig", name), r"\end{figure}", ""])


def inputs(groups: Iterable[Sequence[str]]) -> str:
    """Input these files of floats. Each group ends its page, so that floats do not pile up."""
    pages = ("".join(f"\\input{{{name}.tex}}\n" for name in own) for own in groups if own)
    return "".join(f"{page}\\clearpage\n" for page in pages)


def escape(text: str) -> str:
    return _PIECE.sub(_piece, unicodedata.normalize("NFC", one_line(text)))


def _piece(found: re.Match[str]) -> str:
    if found.lastgroup == "symbol":
        return f"${found[0]}$"
    if found.lastgroup:
        plain = unicodedata.normalize("NFKC", found[0]).replace("−", "--")
        return rf"\text{found.lastgroup}{{{plain}}}"
    return _character(found[0])


def _character(char: str) -> str:
    if char in _CHARACTERS or char.isascii():
        return _CHARACTERS.get(char, char)
    parts = unicodedata.normalize("NFD", char)
    if parts[0] in ascii_letters and parts[1:] in _ACCENTS:
        return rf"\{_ACCENTS[parts[1]]}{{{parts[0]}}}"
    # pdflatex would stop at it, so there its code stands for it. XeTeX and LuaTeX can set it.
    return rf"\ifdefined\Uchar {char}\else(U+{ord(char):04X})\fi{{}}"


def _caption(caption: str, kind: str, name: str) -> str:
    return rf"\caption{{{with_no_break_spaces(escape(caption), '~')}}}\label{{{kind}:{name}}}"


def _head(layout: TableLayout, columns: Sequence[Sequence[str]]) -> Iterator[str]:
    if spanners := layout.spanners:
        yield _row([rf"\multicolumn{{{span}}}{{c}}{{{escape(top)}}}" for top, span in spanners])
        ends = zip(spanners, accumulate(span for _, span in spanners), strict=True)
        yield "".join(rf"\cmidrule(lr){{{end - span + 1}-{end}}}" for (x, span), end in ends if x)
    heads = []
    for head, column, numeric in zip(layout.heads, columns, layout.numeric, strict=True):
        width = max(8, len(head) // 2 + 3, *map(len, column))
        parts = textwrap.wrap(head, width, break_long_words=False, break_on_hyphens=False)
        text, side = r"\\".join(map(escape, parts)), "r" if numeric else "l"
        stacked = rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{text}\end{{tabular}}"
        heads.append(stacked if len(parts) > 1 else text)
    yield _row(heads)


def _pages(layout: TableLayout, widths: Sequence[int], caption: str) -> Iterator[list[str]]:
    """The lines of each float. A block is cut only if it is longer than a page."""
    page: list[str] = []
    room = max(_LINES_ON_A_PAGE - len(caption) // 100, _LINES_ON_A_PAGE // 2)
    for title, rows in layout.blocks:
        heading = _row([rf"\multicolumn{{{len(widths)}}}{{l}}{{\textit{{{escape(title)}}}}}"])
        for start in range(0, len(rows), room):
            part = rows[start : start + room]
            if 2 * len(part) > room:  # It fills its float, so other blocks' digits need no room.
                part = list(zip(*map(aligned, zip(*part, strict=True)), strict=True))
            lines = [heading] * bool(title) + [_row(list(map(_entry, x, widths))) for x in part]
            if page and len(page) + len(lines) > room:
                yield page
                page = []
            page += [r"\addlinespace " * bool(page) + lines[0], *lines[1:]]
    yield page


def _wrapped_width(column: Sequence[str]) -> int:
    """The width in ems at which to wrap a column of sentences, or 0 for any other."""
    longest, words = max(map(len, column)), " ".join(column).split(" ")
    wraps = longest > _LONGEST_LINE and max(map(len, words)) <= _LONGEST_WORD
    return min(24, max(13, longest // 6)) * wraps


def _entry(entry: Entry, width: int) -> str:
    head, tail, widest = map(escape, entry)
    if width:
        return rf"\parbox[t]{{{width}em}}{{\raggedright {head}{tail}\strut\smallskip}}"
    if widest:
        tail = rf"\rlap{{{tail}}}" * bool(tail) + rf"\phantom{{{widest}}}"
    return head + tail


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"
