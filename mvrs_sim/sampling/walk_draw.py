"""`draw="walk"`: a subsample whose total gradient is right in every direction.

The pass that scores the rows also gives their total gradient at the pilot's estimate. Candidates
are then drawn, and nothing else of the table is held. From them comes a β nearer the full fit, and
the total gradient there, on which the walk balances.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvrs_sim.contract.context import Context, Probabilities
from mvrs_sim.contract.draw import Balance, Draw
from mvrs_sim.contract.pilot import Pilot
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.variance import gram
from mvrs_sim.models.rows import Batch
from mvrs_sim.sampling.cdf import SortedCDF
from mvrs_sim.sampling.draws import pilot_rates
from mvrs_sim.sampling.scores import sort_rows
from mvrs_sim.sampling.walk import CANDIDATES, scale_to, walk

# What the walk leaves depends on the rows' curvature, of which a gradient's length says little. So
# this share of the probability is spread uniformly, on top of any mixing that was asked for.
MIXING = 0.4
MAX_STEPS = 25
NEAR_ENOUGH = 0.005  # of the pilot's squared distance from the full fit


class _Candidates(NamedTuple):
    indices: np.ndarray
    batch: Batch
    first: np.ndarray  # each row's chance of being a candidate,
    second: np.ndarray  # of then being kept,
    final: np.ndarray  # and of being in the subsample, given the pilot


def walk_draw(
    context: Context, n: int, rng: np.random.Generator, probabilities: Probabilities, pooled: bool
) -> Draw:
    """About n distinct rows, with chances in proportion to π, and if `pooled` the pilot's too."""
    context = context.derive(keep_gradient=True, mixing=MIXING + (1 - MIXING) * context.mixing)
    pilot, model = context.pilot, context.problem.model
    cdf = sort_rows(context, probabilities, direction=np.zeros_like(pilot.solution.beta))
    pilots_pi = (
        pilot_rates(pilot, context.masses(probabilities), context.focus, cdf, 1) if pooled else None
    )
    indices, batch, first, second, final = _candidates(cdf, n, rng, pilot, pilots_pi)

    # The candidates' total gradient at any β, less its known error at the pilot's, estimates the
    # table's. As in the scoring pass, the pilot's model judges the rows at the pilot's β.
    candidates = model.on(batch, 1 / first)
    before = pilot.model.on(batch).residuals(pilot.solution.beta)
    error = candidates.gradient(before) - cdf.gradient
    beta = nearer_root(
        lambda at: candidates.gradient(candidates.residuals(at)) - error + model.ridge @ at,
        pilot.solution.beta,
        pilot.solution.factor.inverse(),
    )
    after = candidates.residuals(beta)
    target = candidates.gradient(after) - error
    target_variance = gram(candidates.row_gradients(after - before), 1 - first)

    # The weights are balanced too, or the tilts would keep slightly too few rows.
    terms = np.column_stack([candidates.row_gradients(after * (first / final)), 1 / final])
    kept, variance = walk(terms, second, np.append(target, context.N), rng)
    rows = np.flatnonzero(kept)
    subsample = Subsample(indices[rows], 1 / final[rows], inclusion=final[rows])
    balance = Balance(terms[rows, :-1], target_variance + variance[:-1, :-1])
    return Draw(subsample, batch[rows], start=beta, balance=balance)


def _candidates(
    cdf: SortedCDF, n: int, rng: np.random.Generator, pilot: Pilot, pilots_pi: np.ndarray | None
) -> _Candidates:
    """Rows drawn with the chances min(1, mπ), and the pilot's if their π is given.

    The final chances, min(1, cπ), add up to n. The mixing keeps c below m, so every row that c
    caps is drawn, and c does not depend on luck.
    """
    m, seed = CANDIDATES * n, int(rng.integers(2**63))
    indices, batch, pi, _ = cdf.each_row_by_chance(m, seed)
    if (c := scale_to(n, pi, total=1)) > 1.2 * n:  # a few outliers took much of π
        indices, batch, pi, _ = cdf.each_row_by_chance(m := round(CANDIDATES * c), seed)
    if pilots_pi is not None:
        distinct, new = np.unique(pilot.indices, return_index=True)
        is_drawn = np.isin(indices, distinct, assume_unique=True)
        new = new[~np.isin(distinct, indices[is_drawn], assume_unique=True)]
        in_pilot = np.append(is_drawn, np.ones(len(new), bool))
        indices, pi = np.append(indices, pilot.indices[new]), np.append(pi, pilots_pi[new])
        batch = Batch.concatenate([batch, pilot.batch[new]])
    first, final = np.minimum(1, m * pi), np.minimum(1, c * pi)
    second = final / first
    if pilots_pi is not None:
        # A pilot's row helps to find the target, but in the fit it stands for itself alone. More
        # weight would gain little, and as the pilot chose π, it would bias the chances.
        first = 1 - (1 - first) * np.exp(-pilot.rates_of(batch))
        second[in_pilot] = final[in_pilot] = 1
    return _Candidates(indices, batch, first, second, final)


@np.errstate(over="ignore", invalid="ignore")  # a step that overflows is not taken
def nearer_root(
    gradient: Callable[[np.ndarray], np.ndarray], beta: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """A few BFGS steps, from a guess at the `inverse` Hessian. Any β gives a valid walk.

    SciPy's BFGS would need the loss's value, which a model need not give.
    """
    slope = at_start = gradient(beta)
    length = 1.0
    for _ in range(MAX_STEPS):
        if slope @ inverse @ slope <= NEAR_ENOUGH * at_start @ inverse @ at_start:
            break
        step = -length * inverse @ slope
        ahead = gradient(beta + step)
        if not step @ ahead < -step @ slope:  # so far past the minimum that the loss rose
            length /= 4
            continue
        if (curvature := step @ (ahead - slope)) > 0:
            turn = np.eye(len(beta)) - np.outer(step, ahead - slope) / curvature
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / curvature
        beta, slope, length = beta + step, ahead, min(1.0, 4 * length)
    return beta
