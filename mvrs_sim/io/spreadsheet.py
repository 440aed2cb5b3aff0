"""Writing CSV in which users' text stays text when a spreadsheet opens it.

A spreadsheet runs a cell that begins with =, +, - or @ as a formula. Such a cell is *guarded*, by
writing an apostrophe before it. No reader of CSV takes that off again.
"""

import re

import pandas as pd

# A cell that begins with an apostrophe is guarded too, so that guarding can be undone.
_NEEDS_GUARD = re.compile(r"\s*[=+\-@]|[\t\r']")
_SIGNED_NUMBER = re.compile(r" *[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)? *")  # which is no formula


def to_csv(frame: pd.DataFrame, float_format: str | None = None) -> str:
    """The frame as CSV without its index, with names and cells guarded where they need it."""
    safe = frame.rename(columns=_guarded)
    for position in _positions_to_guard(frame):
        cells = [_guarded(cell) for cell in frame.iloc[:, position]]
        safe.isetitem(position, pd.array(cells, dtype=object))
    # Before Python 3.13, a cell with a carriage return is quoted only if rows end with one.
    written = safe.to_csv(index=False, float_format=float_format, lineterminator="\r\n")
    return re.sub(r'("[^"]*")|\r\n', lambda found: found[1] or "\n", written)


def guarded_columns(frame: pd.DataFrame) -> list[str]:
    """The columns whose name or cells `to_csv` changes."""
    positions = _positions_to_guard(frame)
    return [name for j, name in enumerate(frame.columns) if j in positions or _needs_guard(name)]


def _positions_to_guard(frame: pd.DataFrame) -> list[int]:
    """The positions of the columns in which some cell needs a guard."""
    return [
        position
        for position, (_, cells) in enumerate(frame.items())
        if not pd.api.types.is_numeric_dtype(cells) and any(map(_needs_guard, cells))
    ]


def _needs_guard(value: object) -> bool:
    if not isinstance(value, str) or _SIGNED_NUMBER.fullmatch(value):
        return False
    return _NEEDS_GUARD.match(value) is not None


def _guarded(value: object) -> object:
    return f"'{value}" if _needs_guard(value) else value
