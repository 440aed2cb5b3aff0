"""Shrinkage leverage sampling.

Ma, Mahoney and Yu (2015), A statistical perspective on algorithmic leveraging, JMLR 16, 861.
"""

from numbers import Real

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.data.outliers import leverage
from mvrs_sim.errors import InputError
from mvrs_sim.methods.two_step import draw
from mvrs_sim.methods.uniform import total_size


def slev(
    context: Context,
    n: int,
    k: int,
    rng: np.random.Generator,
    alpha: float = 0.9,
    plus_n0: bool = False,
) -> Subsample:
    """Draw with a share `alpha` of probability by exact leverage, and the rest uniform."""
    if not (isinstance(alpha, Real) and 0 <= alpha <= 1):
        raise InputError(f"alpha of slev must be from 0 to 1, not {alpha!r}")
    shares = context.once(_leverage_shares, context)
    drawn = draw(alpha * shares + (1 - alpha) / context.N, total_size(context, n, plus_n0), rng)
    return Subsample(drawn.rows, drawn.weights)


def _leverage_shares(context: Context) -> np.ndarray:
    X = context.read_X(passes=2)  # one for XᵀX, and one for the rows
    leverages = leverage(X, context.problem.intercept).astype(float)
    return leverages / leverages.sum()
