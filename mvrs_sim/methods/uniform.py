"""Putting methods that have no pilot on equal terms with those that have one."""

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.subsample import Subsample, uniform_subsample
from mvrs_sim.errors import InputError


def unif_n0_plus_n(context: Context, n: int, k: int, rng: np.random.Generator) -> Subsample:
    """Draw uniformly as many rows as the others use for pilot and subsample together."""
    return uniform_subsample(context.N, context.n0 + n, rng)


def total_size(context: Context, n: int, plus_n0: bool) -> int:
    """The rows that a method with no pilot draws."""
    if plus_n0 not in (True, False):
        raise InputError(f"plus_n0 must be true or false, not {plus_n0!r}")
    return n + context.n0 if plus_n0 else n
