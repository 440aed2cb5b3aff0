"""The settings that say how to read a text file, where its contents leave room for doubt."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, fields

from mvrs_sim.errors import InputError, whole_number

NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """A setting that is None is found from the file. docs/files.md describes them."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip: int | None = None
    na: Sequence[str] | None = None
    member: str | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None:
            mark = NAMED_DELIMITERS.get(str(self.delimiter), str(self.delimiter))
            if len(mark) != 1 or not mark.isascii() or mark in '"\r\n':
                raise InputError(f"delimiter must be one character, 'tab' or 'space', not {mark!r}")
            object.__setattr__(self, "delimiter", mark)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.header not in (None, True, False):
            raise InputError(f"header must be true or false, not {self.header!r}")
        if self.skip is not None:
            object.__setattr__(self, "skip", whole_number("skip", self.skip, minimum=0))
        if self.na is not None:
            spellings = [self.na] if isinstance(self.na, str | int | float) else self.na
            object.__setattr__(self, "na", tuple(str(spelling) for spelling in spellings))
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError):
                raise InputError(f"unknown text encoding {self.encoding!r}") from None


READ_OPTIONS = tuple(field.name for field in fields(ReadOptions))
