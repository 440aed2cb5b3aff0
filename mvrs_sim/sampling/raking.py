"""Raking: changing a sample's weights so that some weighted totals are exactly the table's.

Each weight is multiplied by exp(λᵀa), where a holds the row's values and λ is found by Newton's
method. That changes the weights as little as will give the totals, and keeps them positive (Deville
and Särndal 1992, JASA 87, 376).
"""

from dataclasses import replace

import numpy as np

from mvrs_sim.contract.draw import Draw
from mvrs_sim.contract.pilot import Pilot
from mvrs_sim.contract.variance import whitening
from mvrs_sim.models.centred import gram
from mvrs_sim.models.linalg import cholesky

MAX_FACTOR = 100  # a weight that must move further shows that the sample lacks some kind of row
NOT_RAKED = (
    f"No positive weights within a factor of {MAX_FACTOR} of the sample's own give the total "
    "gradient, so the weights were not raked. Raise n0 and n."
)


def raked_to_anchor(draw: Draw, pilot: Pilot, N: int) -> Draw:
    """Rake a draw to N rows, and to the total gradient of all rows at the pilot's estimate."""
    assert draw.anchor is not None
    assert draw.batch is not None
    rows = pilot.model.on(draw.batch)  # as in the pass that gave the total
    with np.errstate(all="ignore"):  # a far row's gradient may overflow
        gradients = rows.row_gradients(rows.residuals(draw.anchor.beta))
    values = np.column_stack([gradients, np.ones(len(gradients))])
    totals = np.append(draw.anchor.gradient, N)
    weights = raked_weights(draw.subsample.weights, values, totals)
    if weights is None:
        return replace(draw, notes=(*draw.notes, NOT_RAKED))
    subsample = replace(draw.subsample, weights=weights, calibrated_on=values)
    return replace(draw, subsample=subsample, add_pilot=None)


@np.errstate(all="ignore")
def raked_weights(weights: np.ndarray, values: np.ndarray, totals: np.ndarray) -> np.ndarray | None:
    """As `rake`, for values of any scale, whose columns may be collinear or not finite."""
    moments = gram(values, weights)
    if not (np.isfinite(moments).all() and np.isfinite(totals).all()):
        return None
    to_white = whitening(moments)
    raked = rake(weights, values @ to_white, totals @ to_white)
    if raked is None:
        return None
    # Whitening leaves out any direction in which the sample does not vary, though the table may.
    allowed = 1e-4 * np.sqrt(moments.diagonal() * weights.sum())
    return raked if (np.abs(raked @ values - totals) <= allowed).all() else None


def rake(weights: np.ndarray, terms: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """weights·exp(terms @ λ), with λ such that the terms add up to the target, if there is one."""
    logs = np.zeros(len(weights))  # of the factors by which the weights are multiplied
    for _ in range(50):
        raked = weights * np.exp(logs)
        factor = cholesky((terms.T * raked) @ terms)
        if factor is None or abs(logs).max() > np.log(MAX_FACTOR):
            return None
        step = terms @ factor.solve(target - raked @ terms)  # Newton's
        if abs(step).max() < 1e-6:
            return raked * (1 + step)
        logs += step / max(abs(step).max(), 1)  # no weight moves by more than a factor of e
    return None
