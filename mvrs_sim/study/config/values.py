"""Checking the values of single keys.

Each function takes a key's name and its value as the user gave it. It returns the value in the form
that a study needs, or raises an InputError that names the key.
"""

import math
import os
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from mvrs_sim.errors import InputError, whole_number


def as_list(name: str, value: object) -> list[Any]:
    """One value or several, as a list."""
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        return [value]
    values = list(value)
    if not values:
        raise InputError(f"{name} is an empty list")
    return values


def counts(name: str, value: object, minimum: int = 1) -> tuple[int, ...]:
    """One whole number or several, in order and without repeats."""
    return tuple(dict.fromkeys(whole_number(name, x, minimum) for x in as_list(name, value)))


def optional_counts(name: str, value: object) -> tuple[int, ...] | None:
    """As `counts`, or None for None."""
    return None if value is None else counts(name, value)


def optional_count(name: str, value: object, minimum: int = 1) -> int | None:
    """One whole number, or None for None."""
    return None if value is None else whole_number(name, value, minimum)


def non_negative(name: str, value: object) -> float:
    """A finite number that is at least 0."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a number, at least 0, not {value!r}")
    return float(value)


def shares(name: str, value: object) -> tuple[float, ...]:
    """One number from 0 to 1 or several, in order and without repeats."""
    checked = []
    for given in as_list(name, value):
        share = non_negative(name, given)
        if share > 1:
            raise InputError(f"{name} must be between 0 and 1, not {given!r}")
        checked.append(share)
    return tuple(dict.fromkeys(checked))


def optional_relative_error(name: str, value: object) -> float | None:
    """A number strictly between 0 and 1, or None for None."""
    if value is None:
        return None
    error = non_negative(name, value)
    if not 0 < error < 1:
        raise InputError(f"{name} is a relative error between 0 and 1, not {value!r}")
    return error


def optional_path(name: str, value: object) -> Path | None:
    """An absolute path, as a worker may have another working folder."""
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike | int) or value == "":  # Hydra reads 2024 as an int.
        raise InputError(f"{name} must be a path, not {value!r}")
    return Path(str(value)).expanduser().absolute()
