"""Teaching center, scale, poly and bs about a whole column, a chunk at a time.

formulaic calls these transforms *stateful*: on their first call they store what they learn, such as
a mean or knots, and later calls use it. So that the first call does not see just one chunk, it is
made here, on the whole column. A column too long to gather is sampled, and the sample or the state
is then corrected to match all rows.
"""

import ast
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from formulaic.transforms import TRANSFORMS

from mvrs_sim.errors import InputError
from mvrs_sim.formula.expressions import COLUMNS, Expression
from mvrs_sim.io.source import MAX_COEFFICIENTS, Key, Source, T

# Up to this many values of a column are gathered. Beyond it, only splines' inner knots are
# approximate: they are quantiles of a sample of this size.
SAMPLE_SIZE = 1 << 20
SCALINGS = ("center", "scale", "standardize")
BASES = ("poly", "bs", "cr", "cs", "cc")


@dataclass(frozen=True)
class _Argument:
    """The values to which one transform is applied, leaving out the missing ones."""

    source: Source
    expression: Expression
    code: str

    def map(self, task: Callable[[Key, np.ndarray], T]) -> Iterator[T]:
        """Give `task(key, values)` for each chunk that has any values."""
        run = partial(_on_values, task, self.expression, self.code)
        results = self.source.map(run, self.expression.columns)
        return (result for result in results if result is not None)


def learn_states(source: Source, expression: Expression) -> None:
    """Fill in `expression.states`. As in R, rows that will be dropped count too."""
    for code, state in zip(expression.stateful, expression.states, strict=True):
        _learn_state(source, expression, code, state)


def _learn_state(source: Source, expression: Expression, code: str, state: dict[str, Any]) -> None:
    """Make the first call of the one transform in `code`, which fills in its `state`."""
    call: Any = ast.parse(code, mode="eval").body
    transform = call.func.id
    argument = _Argument(source, expression, ast.unparse(call.args[0]))
    call.args[0] = ast.Name("__sample__")
    on_sample = ast.unparse(call)
    if COLUMNS in on_sample:
        raise InputError(f"{expression.name} must be applied to one numeric column")
    if transform in BASES and transform not in expression.context:
        # A dry run, in which a check of the arguments takes the transform's place.
        dry_run = {transform: partial(_check_size, TRANSFORMS[transform]), "__sample__": None}
        expression.run(on_sample, None, **dry_run)

    summaries = np.array(list(argument.map(_summarise))).reshape(-1, 5)
    counts, means, variances, lowest, highest = summaries.T
    N = counts.sum()
    if not N or lowest.min() == highest.max():
        raise InputError(f"{expression.name} needs at least two different values to work on")
    share = 1 if source.in_memory else min(1, SAMPLE_SIZE / N)
    sample = np.concatenate(list(argument.map(partial(_sample, share))))
    if share < 1:
        # Splines take their range from the sample, and scalings its mean and variance.
        sample = np.append(sample, [lowest.min(), highest.max()])
        if transform in SCALINGS:
            mean = counts @ means / N
            deviation = np.sqrt(counts @ (variances + (means - mean) ** 2) / (N - 1))
            sample = mean + deviation * (sample - sample.mean()) / sample.std(ddof=1)
    expression.run(on_sample, None, __sample__=sample)
    if share < 1 and transform == "poly" and state:
        state.update(_orthogonal_on_all_rows(argument, state))


def _check_size(basis: Callable, *args: Any, **options: Any) -> None:
    """Refuse arguments that ask a basis for too many columns, before it tries to build them."""
    given = inspect.signature(basis).bind(*args, **options).arguments
    sizes = given.get("df") or 0, given.get("degree", 0), np.size(given.get("knots", 0))
    if max(sizes) > MAX_COEFFICIENTS:
        raise InputError(f"a model is limited to {MAX_COEFFICIENTS:,} coefficients")


def _on_values(
    task: Callable[[Key, np.ndarray], T],
    expression: Expression,
    code: str,
    key: Key,
    chunk: pa.Table,
) -> T | None:
    """Run `task` on the finite values that `code` has in this chunk. None if it has none."""
    values = expression.run(code, chunk)
    if str(getattr(values, "dtype", None)) in ("boolean", "Int64"):  # pandas' nullable types
        values = values.astype(float)
    values = np.asarray(values)
    if values.shape != (len(chunk),) or values.dtype.kind not in "biuf":
        if all(chunk[name].null_count == len(chunk) for name in expression.columns):
            return None
        raise InputError(f"{expression.name} must be applied to one numeric column")
    values = values[np.isfinite(values)].astype(float)
    return task(key, values) if len(values) else None


def _summarise(key: Key, x: np.ndarray) -> list[float]:
    return [len(x), x.mean(), x.var(), x.min(), x.max()]


def _sample(share: float, key: Key, x: np.ndarray) -> np.ndarray:
    # Seeded by the chunk alone, so that the design is the same whatever the fit's seed.
    return x if share == 1 else x[np.random.default_rng(key).random(len(x)) < share]


def _orthogonal_on_all_rows(argument: _Argument, state: dict[str, Any]) -> dict[str, Any]:
    """Correct the recurrence of poly from the sample's to that of all rows.

    With P the sample's orthonormal polynomials and PᵀP = LLᵀ on all rows, P L⁻ᵀ are those of all
    rows. The recurrence needs their means of x, and their squared norms when made monic.
    """
    degree = len(state["alpha"])
    norms2 = np.array([state["norms2"][k] for k in range(degree + 1)])

    def products(key: Key, x: np.ndarray) -> np.ndarray:
        constant = np.full(len(x), norms2[0] ** -0.5)
        P = np.column_stack([constant, np.asarray(TRANSFORMS["poly"](x, degree, _state=state))])
        return np.array([P.T @ P, P.T @ (x[:, None] * P)])

    gram, weighted = np.sum(list(argument.map(products)), axis=0)
    L = np.linalg.cholesky(gram)
    alpha = np.diag(np.linalg.solve(L, np.linalg.solve(L, weighted).T))
    return {
        "alpha": dict(enumerate(alpha[:degree])),
        "norms2": dict(enumerate(norms2 * np.diag(L) ** 2)),
    }
