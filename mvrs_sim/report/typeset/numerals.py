"""Numbers as text, rounded to suit their standard errors. Those of a column share one precision.

The text is first plain, as "-1.2e-07", and `typeset` then gives it its form for print.
"""

import math
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

MISSING = "–"
SUPERSCRIPTS = "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
# A column gets exponents if it spans a greater factor, or lies beyond these limits.
_WIDEST_RANGE = 1e5
_SMALLEST = 1e-4
_LARGEST = 1e6


def numbers(values: ArrayLike, errors: ArrayLike = math.nan, digits: int = 3) -> list[str]:
    """Format a column, as in "0.135 ± 0.002". Without errors, its largest value gets `digits`."""
    value, error = np.broadcast_arrays(np.asarray(values, float), np.asarray(errors, float))
    error = np.where(np.isfinite(value + error) & (error > 0), error, np.nan)
    size = np.fmax(np.abs(value), error)
    has_size = np.isfinite(size) & (size > 0)  # The others are 0 or missing.
    if not has_size.any():
        return ["0" if x == 0 else MISSING for x in value]

    least = size[has_size].min()
    most = size[has_size].max()
    if least >= _SMALLEST and most < min(_LARGEST, _WIDEST_RANGE * least):
        return _fixed_point(value, error, _decimals(size[has_size], error, digits))

    powers = _exponent(np.where(has_size, size, 1))
    mantissas = _fixed_point(value / 10.0**powers, error / 10.0**powers, digits - 1)
    texts = []
    for i, mantissa in enumerate(mantissas):
        if not has_size[i]:
            texts.append("0" if value[i] == 0 else MISSING)
        elif "±" in mantissa:
            texts.append(f"({mantissa})e{powers[i]:+03d}")
        else:
            texts.append(f"{mantissa}e{powers[i]:+03d}")
    return texts


def number(value: float, error: float = math.nan, digits: int = 3) -> str:
    """Format a number for a sentence."""
    return typeset(numbers([value], error, digits)[0])


def with_errors(frame: pd.DataFrame, column: str, scale: float = 1) -> list[str]:
    """Format a column with its Monte Carlo standard errors, from the column `<column>_mcse`."""
    return numbers(scale * frame[column], scale * frame[f"{column}_mcse"])


def ranges(lower: pd.Series, upper: pd.Series) -> list[str]:
    """Format intervals as in "1.2 to 1.5", with one precision for all their ends."""
    texts = numbers([*lower, *upper])
    pairs = zip(texts[: len(lower)], texts[len(lower) :], strict=True)
    return [MISSING if MISSING in pair else " to ".join(pair) for pair in pairs]


def formatted(values: Iterable[float], spec: str) -> list[str]:
    """Format each value by a spec such as ".1f", with a dash for one that is missing."""
    return [MISSING if pd.isna(value) else format(value, spec) for value in values]


def typeset(text: str, minus: str = "−") -> str:
    """Write -1e-07 as print does: −1×10⁻⁷."""
    text = re.sub(r"e([+-]\d+)", lambda found: "×" + power_of_ten(int(found[1])), text)
    return text.replace("-", minus)


def power_of_ten(exponent: int) -> str:
    """Such as "10⁻⁷"."""
    return "10" + str(exponent).translate(str.maketrans("-0123456789", SUPERSCRIPTS))


def _decimals(sizes: np.ndarray, errors: np.ndarray, digits: int) -> int:
    """How many decimals a column needs.

    They show two digits of the largest error and at least one of the smallest. With no errors,
    they show `digits` of the largest value. The smallest value always gets two to five digits.
    """
    errors = errors[~np.isnan(errors)]
    if len(errors):
        wanted = max(1 - _exponent(errors.max()), -_exponent(errors.min()))
    else:
        wanted = digits - 1 - _exponent(sizes.max())
    least_exponent = _exponent(sizes.min())
    return max(0, np.clip(wanted, 1 - least_exponent, 4 - least_exponent))


def _fixed_point(values: np.ndarray, errors: np.ndarray, decimals: int) -> list[str]:
    texts = []
    for value, error in zip(values, errors, strict=True):
        text = f"{value:z.{decimals}f}" if math.isfinite(value) else MISSING
        if error > 0:
            text += f" ± {error:.{decimals}f}"
        texts.append(text)
    return texts


def _exponent(size: np.ndarray) -> np.ndarray:
    """The power of ten of a positive number's first digit."""
    return np.floor(np.log10(size)).astype(int)
