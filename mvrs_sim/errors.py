"""The errors that the package raises on purpose, and helpers that word them."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Real
from typing import Any, cast

MAX_LISTED = 30  # choices in one message


class MvrsError(Exception):
    """A fault whose one-line message is meant for the user."""


class InputError(MvrsError, ValueError):
    """The data or a setting cannot be used.

    Examples
    --------
    >>> import mvrs_sim
    >>> mvrs_sim.fit([[1], [2], [3]], [0, 1, -1], "poisson")
    Traceback (most recent call last):
    mvrs_sim.errors.InputError: y is -1 in row 2, but poisson needs at least 0
    """


class FitError(MvrsError, ValueError):
    """The loss has no unique minimum on these rows, or the solver did not reach it.

    Examples
    --------
    >>> import mvrs_sim
    >>> try:
    ...     mvrs_sim.fit([[1], [2], [3], [4]], [0, 0, 1, 1], "logistic")
    ... except FitError as error:
    ...     print(type(error).__name__)
    SeparationError
    """

    in_pilot = False  # whether it is the pilot that has no fit, and not the method's own rows


class SingularError(FitError):
    """The Hessian is singular: some columns are constant or collinear."""


class SeparationError(FitError):
    """The loss keeps falling as some coefficients go to infinity."""

    direction: Any = None  # the solver's last step, if it was the solver that found this


class ConvergenceError(FitError):
    """The solver stopped short of the minimum."""


def in_pilot(error: FitError) -> FitError:
    """A copy of an error, marked as a failure of the pilot's fit."""
    marked = type(error)(f"pilot: {error}")
    marked.in_pilot = True
    return marked


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """Word the error for a mistyped name, with the nearest valid one."""
    names = list(valid)
    by_lower_case = {choice.lower(): choice for choice in reversed(names)}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(names[:MAX_LISTED])
    if len(names) > MAX_LISTED:
        listed += ", ..."
    return InputError(f"unknown {kind} {name!r}.{hint} Choose from: {listed}")


def mixing_share(name: str, value: object) -> float:
    """Check a share of uniform probability. At 1 a sampler's own would count for nothing."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise InputError(f"{name} must be at least 0 and below 1, not {value!r}")
    return float(value)


def sample_size(name: str, value: object, coefficients: int, rows: int, table: str) -> int:
    """Check a sample's size. It must exceed the coefficients, to leave a variance to estimate."""
    size = whole_number(name, value)
    if size <= coefficients:
        raise InputError(f"{name} = {size} must exceed the {coefficients} coefficients of {table}")
    if size > rows:
        raise InputError(f"{name} = {size} exceeds the {rows} rows of {table}")
    return size


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int, so that 1e3 serves as well as 1000."""
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0:
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if value < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {value}")
    return int(cast(float, value))
