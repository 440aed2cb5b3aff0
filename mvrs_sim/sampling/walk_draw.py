"""`draw="walk"`: a subsample whose total gradient is right in every direction.

1. The pass that scores the rows also gives their total gradient at the pilot's estimate.
2. Candidates are drawn, and nothing else of the table is held. Their total gradient, less its known
   error at the pilot's estimate, estimates the table's at any β, and so gives a β nearer the fit.
3. The walk keeps some of the candidates, so that their total gradient there is nearly the table's.
4. With `rake`, their weights are then adjusted to close what gap is left.
"""

from collections.abc import Callable

import numpy as np

from mvrs_sim.contract.context import Context, Probabilities
from mvrs_sim.contract.draw import Balance, Draw
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.errors import FitError, InputError
from mvrs_sim.machine import available
from mvrs_sim.models.centred import gram
from mvrs_sim.models.family import WeightedRows
from mvrs_sim.sampling.candidates import Candidates, draw_candidates, favouring_rare_rows
from mvrs_sim.sampling.raking import NOT_RAKED, raked_weights
from mvrs_sim.sampling.walk import CANDIDATES, walk

MAX_STEPS = 25
# Step 2 ends at this share of the pilot's squared distance from the full fit. Raking removes the
# walk's own error, so it pays to go nearer.
NEAR_ENOUGH = 0.005
NEAR_ENOUGH_TO_RAKE = 0.0005
ARRAYS_HELD = 4  # at the same time, each with a number for every candidate and coefficient
NEVER_TOO_LARGE = 1 << 28  # bytes, below which the machine's memory is not asked for


def walk_draw(
    context: Context,
    n: int,
    rng: np.random.Generator,
    probabilities: Probabilities,
    pooled: bool,
    rake: bool,
) -> Draw:
    """About n distinct rows, with chances in proportion to π, and if `pooled` the pilot's too."""
    _check_memory(n, context.N, context.problem.n_coefficients)
    candidates, at_pilot = draw_candidates(context, n, rng, probabilities, pooled)

    model = context.problem.model
    rows = model.on(candidates.batch, 1 / candidates.drawn)
    beta = nearer_root(
        lambda at: rows.gradient(rows.residuals(at)) - at_pilot.error + model.ridge @ at,
        at_pilot.pilot.solution.beta,
        at_pilot.pilot.solution.factor.inverse(),
        NEAR_ENOUGH_TO_RAKE if rake else NEAR_ENOUGH,
    )
    residuals = rows.residuals(beta)
    target = rows.gradient(residuals) - at_pilot.error
    changes = rows.row_gradients(residuals - at_pilot.residuals)
    target_variance = gram(changes, 1 - candidates.drawn)
    if not np.isfinite(target_variance).all():
        raise FitError("the candidates' gradients overflow; rescale y or the columns")

    del changes
    if at_pilot.pilot.failure is not None:
        candidates = favouring_rare_rows(candidates, _if_kept(rows, residuals, candidates))

    # The weights are balanced too, or the tilts would keep slightly too few rows.
    weights = 1 / candidates.final
    terms = np.column_stack([_if_kept(rows, residuals, candidates), weights])
    totals = np.append(target, context.N)
    walked = walk(terms, candidates.kept_if_drawn, totals, rng)

    kept = np.flatnonzero(walked.kept)
    weights = weights[kept]
    balance = Balance(terms[kept, :-1], target_variance + walked.variance[:-1, :-1])
    notes = at_pilot.notes
    if rake:
        values = terms[kept] / weights[:, None]
        raked = raked_weights(weights, values, totals)
        if raked is None:
            notes = (*notes, NOT_RAKED)
        else:
            weights = raked
            balance = Balance(values[:, :-1] * raked[:, None], target_variance)
    return Draw(
        Subsample(candidates.indices[kept], weights, inclusion=candidates.final[kept]),
        candidates.batch[kept],
        start=beta,
        balance=balance,
        candidates=candidates.indices,
        notes=notes,
    )


def _if_kept(rows: WeightedRows, residuals: np.ndarray, candidates: Candidates) -> np.ndarray:
    """Each candidate's gradient, with the weight that it would have in the subsample."""
    return rows.row_gradients(residuals * (candidates.drawn / candidates.final))


def _check_memory(n: int, N: int, n_coefficients: int) -> None:
    """Refuse at once a walk whose candidates' gradients would not fit in memory."""
    bytes_each = ARRAYS_HELD * 8 * n_coefficients
    needed = min(CANDIDATES * n, N) * bytes_each
    if needed > NEVER_TOO_LARGE and needed > (memory := available()):
        largest_n = memory // (2 * CANDIDATES * bytes_each)
        raise InputError(
            f"with n = {n:,} and {n_coefficients:,} coefficients, the walk needs about "
            f"{needed / 1e9:.1f} GB for its candidates, and {memory / 1e9:.1f} GB is free. Set n "
            f'to {largest_n:,} or less, or use sampler="full", which needs little for a category'
        )


@np.errstate(over="ignore", invalid="ignore")  # a step that overflows is not taken
def nearer_root(
    gradient: Callable[[np.ndarray], np.ndarray],
    beta: np.ndarray,
    inverse: np.ndarray,
    near_enough: float = NEAR_ENOUGH,
) -> np.ndarray:
    """Take a few BFGS steps towards a root of `gradient`. Any β gives a valid walk.

    `inverse` is a guess at the inverse Hessian. The steps end once the squared distance that is
    left is the share `near_enough` of that at the start. SciPy's BFGS would need the loss's value,
    which a model need not give.
    """
    slope = at_start = gradient(beta)
    length = 1.0
    for _ in range(MAX_STEPS):
        if slope @ inverse @ slope <= near_enough * at_start @ inverse @ at_start:
            break
        step = -length * inverse @ slope
        ahead = gradient(beta + step)
        if not step @ ahead < -step @ slope:  # so far past the minimum that the loss rose
            length /= 4
            continue
        change = ahead - slope
        curvature = step @ change
        if curvature > 0:
            turn = np.eye(len(beta)) - np.outer(step, change) / curvature
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / curvature
        beta = beta + step
        slope = ahead
        length = min(1.0, 4 * length)
    return beta
