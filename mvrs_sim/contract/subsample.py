"""What a sampler returns: row numbers and weights, as plain data, and the checks on them."""

from dataclasses import dataclass, field

import numpy as np

from mvrs_sim.errors import InputError


@dataclass(frozen=True)
class Subsample:
    """The rows that a sampler chose, and their weights.

    Parameters
    ----------
    indices : row numbers, which may repeat.
    weights : how many rows of the table each stands for, so that E Σ w f = Σ f over all N rows.
    strata : labels of the groups that were drawn independently. Where a stratum has one row,
        neighbouring labels should mean similar rows. If a stratum's rows with a weight of 1 are
        all distinct, they count as taken for certain, and add no variance.
    random : False marks a selection, such as IBOSS, whose weights are not unbiased and which is
        valid only if the model is true.
    inclusion : each row's chance of being in a sample without repeats, whose variance is smaller.
        It is 0 for a row that was drawn with replacement.
    calibrated_on : (n, q) values whose weighted totals were made equal to the table's, as by
        raking. Standard errors then count only what those values do not explain.

    Examples
    --------
    >>> import mvrs_sim
    >>> def uniform(context, n, k, rng):
    ...     return Subsample(rng.integers(context.N, size=n), np.full(n, context.N / n))
    >>> x = np.arange(1000.0)
    >>> mvrs_sim.fit(x[:, None], 1 + 2 * x, "linear", sampler=uniform, n=50, refine=0).params
    array([1., 2.])
    """

    indices: np.ndarray
    weights: np.ndarray
    strata: np.ndarray | None = None
    random: bool = True
    inclusion: np.ndarray | None = field(default=None, kw_only=True, repr=False)
    calibrated_on: np.ndarray | None = field(default=None, kw_only=True, repr=False)


def uniform_subsample(N: int, n: int, rng: np.random.Generator) -> Subsample:
    """n rows with replacement, found without reading any."""
    return Subsample(np.sort(rng.integers(N, size=n)), np.full(n, N / n))


def checked(subsample: Subsample, N: int) -> Subsample:
    """Give a subsample with NumPy arrays, or refuse one that would lead to a wrong answer."""
    if not isinstance(subsample, Subsample):
        raise InputError(f"a sampler must return a Subsample, not {type(subsample).__name__}")
    indices = np.asarray(subsample.indices)
    if indices.ndim != 1 or not len(indices) or indices.dtype.kind not in "iu":
        raise InputError("a subsample's indices must be a 1-D array of at least one row number")
    if indices.min() < 0 or indices.max() >= N:
        raise InputError(f"a subsample's indices must lie between 0 and {N - 1}")

    weights = np.asarray(subsample.weights, float)
    strata = None if subsample.strata is None else np.asarray(subsample.strata)
    if weights.shape != indices.shape or (strata is not None and strata.shape != indices.shape):
        raise InputError("a subsample needs one weight, and at most one stratum, for each index")
    if not 0 < weights.min() <= weights.max() < np.inf:
        raise InputError("a subsample's weights must be positive and finite")

    inclusion = None
    if subsample.inclusion is not None:
        inclusion = np.asarray(subsample.inclusion, float)
        if inclusion.shape != indices.shape or not 0 <= inclusion.min() <= inclusion.max() <= 1:
            raise InputError("a subsample's inclusion must be one probability for each index")

    values = None
    if subsample.calibrated_on is not None:
        values = _checked_calibration(subsample.calibrated_on, len(indices))
    return Subsample(
        indices, weights, strata, subsample.random, inclusion=inclusion, calibrated_on=values
    )


def _checked_calibration(given: np.ndarray, n: int) -> np.ndarray:
    """`calibrated_on` as a finite array with n rows."""
    values = np.asarray(given, float)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or len(values) != n or not 0 < values.shape[1] < n:
        raise InputError(
            f"a subsample's calibrated_on needs a row for each of its {n} indices, and fewer "
            f"columns than rows, not the shape {np.shape(given)}"
        )
    if not np.isfinite(values).all():
        raise InputError("a subsample's calibrated_on must be finite")
    return values


def check_scale_of_weights(weights: np.ndarray, N: int) -> None:
    """Refuse the usual slips, which are weights that average 1 or add up to 1.

    No more can be asked, because the sum of right weights is random too.
    """
    if weights.sum() < min(2 * len(weights), N / 4):
        raise InputError(
            f"a subsample's weights must add up to about N = {N}, as 1/(nπ) does, "
            f"not to {weights.sum():.3g}"
        )
