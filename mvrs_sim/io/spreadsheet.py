"""Writing CSV in which users' text stays text when a spreadsheet opens it."""

import re

import pandas as pd

# What a spreadsheet would run, and the apostrophe that guards it, so that guarding can be undone.
_NEEDS_GUARD = re.compile(r"\s*[=+\-@]|[\t\r']")


def to_csv(frame: pd.DataFrame, float_format: str | None = None) -> str:
    text = frame.select_dtypes(exclude=["number", "bool"]).columns
    safe = frame.assign(**{name: frame[name].map(_guarded) for name in text})
    # Before Python 3.13, a cell with a carriage return is quoted only if rows end with one.
    written = safe.rename(columns=_guarded).to_csv(
        index=False, float_format=float_format, lineterminator="\r\n"
    )
    return re.sub(r'("[^"]*")|\r\n', lambda found: found[1] or "\n", written)


def _guarded(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _NEEDS_GUARD.match(value) else value
