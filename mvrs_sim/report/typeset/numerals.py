"""Numbers as text. Those of a column share one precision."""

import math
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

MISSING = "–"
SUPERSCRIPTS = "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
_WIDEST_RANGE = 1e5  # A column that spans more, or lies beyond these limits, gets exponents.
_SMALLEST, _LARGEST = 1e-4, 1e6


def numbers(values: ArrayLike, errors: ArrayLike = math.nan, digits: int = 3) -> list[str]:
    """Format a column, with standard errors where there are any."""
    value, error = np.broadcast_arrays(np.asarray(values, float), np.asarray(errors, float))
    error = np.where(np.isfinite(value + error) & (error > 0), error, np.nan)
    size = np.fmax(np.abs(value), error)
    counted = np.isfinite(size) & (size > 0)
    if not counted.any():
        return ["0" if x == 0 else MISSING for x in value]
    least, most = size[counted].min(), size[counted].max()
    if least >= _SMALLEST and most < min(_LARGEST, _WIDEST_RANGE * least):
        return _fixed(value, error, _decimals(size[counted], error, digits))
    powers = _exponent(np.where(counted, size, 1))
    mantissas = _fixed(value / 10.0**powers, error / 10.0**powers, digits - 1)
    return [  # What has no size is 0 or missing.
        (f"({text})" if "±" in text else text) + f"e{power:+03d}" if has_size else text[0]
        for text, power, has_size in zip(mantissas, powers, counted, strict=True)
    ]


def number(value: float, error: float = math.nan, digits: int = 3) -> str:
    """Format a number for a sentence."""
    return typeset(numbers([value], error, digits)[0])


def with_errors(frame: pd.DataFrame, column: str, scale: float = 1) -> list[str]:
    """Format a column with its Monte Carlo standard errors, from the column `<column>_mcse`."""
    return numbers(scale * frame[column], scale * frame[f"{column}_mcse"])


def ranges(lower: pd.Series, upper: pd.Series) -> list[str]:
    texts = numbers([*lower, *upper])
    pairs = zip(texts[: len(lower)], texts[len(lower) :], strict=True)
    return [MISSING if MISSING in pair else " to ".join(pair) for pair in pairs]


def formatted(values: Iterable[float], spec: str) -> list[str]:
    return [MISSING if pd.isna(value) else format(value, spec) for value in values]


def typeset(text: str, minus: str = "−") -> str:
    """Write -1e-07 as print does: −1×10⁻⁷."""
    text = re.sub(r"e([+-]\d+)", lambda found: "×" + power_of_ten(int(found[1])), text)
    return text.replace("-", minus)


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(str.maketrans("-0123456789", SUPERSCRIPTS))


def _decimals(sizes: np.ndarray, errors: np.ndarray, digits: int) -> int:
    """Two digits of the largest error and one of the least, or else `digits` of the largest value.

    The least value keeps two digits, and gets no more than five.
    """
    errors, least = errors[~np.isnan(errors)], _exponent(sizes.min())
    if len(errors):
        wanted = max(1 - _exponent(errors.max()), -_exponent(errors.min()))
    else:
        wanted = digits - 1 - _exponent(sizes.max())
    return max(0, np.clip(wanted, 1 - least, 4 - least))


def _fixed(values: np.ndarray, errors: np.ndarray, decimals: int) -> list[str]:
    return [
        f"{value:z.{decimals}f}" + f" ± {error:.{decimals}f}" * bool(error > 0)
        if math.isfinite(value)
        else MISSING
        for value, error in zip(values, errors, strict=True)
    ]


def _exponent(size: np.ndarray) -> np.ndarray:
    return np.floor(np.log10(size)).astype(int)
