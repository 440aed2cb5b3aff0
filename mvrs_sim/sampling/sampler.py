"""Samplers as compositions: probabilities × strata × how rows are drawn."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mvrs_sim.contract.context import Context, Probabilities
from mvrs_sim.contract.subsample import Anchor, Subsample, uniform_subsample
from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.sampling.algorithm import algorithm_1
from mvrs_sim.sampling.draws import DRAWS
from mvrs_sim.sampling.influence import PROBABILITY_RULES
from mvrs_sim.sampling.scores import masses_of, needs_of, sort_rows
from mvrs_sim.sampling.strata import STRATA, cut_strata, is_stratified

AnySampler = Callable[[Context, int, int, np.random.Generator], Subsample]

PROBABILITIES = ("uniform", *PROBABILITY_RULES, "supplied")


@dataclass(frozen=True)
class Sampler:
    """One way to draw a subsample.

    Parameters
    ----------
    probabilities : "uniform"; "optimal", ∝ ‖H⁻¹l̇‖; "l_optimal", ∝ ‖l̇‖; "leverage"; "balanced";
        "supplied"; or a function from a context to N masses.
    strata : "none"; "count", k of equal count (MVRS); or "probability", n of equal probability
        (OMVRS).
    draw : "replacement" or "poisson".

    Examples
    --------
    >>> import mvrs_sim
    >>> X, y = np.split(np.random.default_rng(0).normal(size=(5000, 3)), [2], axis=1)
    >>> mine = Sampler("leverage", "count")
    >>> len(mvrs_sim.fit(X, y[:, 0], "linear", sampler=mine, n=200, refine=0).indices)
    200
    """

    probabilities: Probabilities = "uniform"
    strata: str = "none"
    draw: str = "replacement"

    def __post_init__(self) -> None:
        if not callable(self.probabilities) and self.probabilities not in PROBABILITIES:
            raise unknown_name("probabilities", self.probabilities, PROBABILITIES)
        if self.strata not in STRATA:
            raise unknown_name("strata", self.strata, STRATA)
        if self.draw not in DRAWS:
            raise unknown_name("draw", self.draw, DRAWS)
        if (self.strata, self.draw) == ("probability", "poisson"):
            raise InputError("OMVRS takes exactly one row a stratum, which Poisson sampling cannot")

    @property
    def needs(self) -> frozenset[str]:
        return needs_of(self.probabilities, self.strata != "none")

    def uses_pilot(self, k: int) -> bool:
        is_fixed = self.probabilities in ("uniform", "supplied")
        return is_stratified(self.strata, k) or not is_fixed

    def __call__(self, context: Context, n: int, k: int, rng: np.random.Generator) -> Subsample:
        """Draw the subsample, and leave it unfitted."""
        if self.uses_pilot(k):
            return self.draw_with_pilot(context, n, k, rng)
        if (self.probabilities, self.draw) == ("uniform", "replacement"):
            return uniform_subsample(context.N, n, rng)
        cdf = sort_rows(context, self.probabilities)
        return DRAWS[self.draw](cdf, cut_strata(cdf, "none", n, k), rng)

    def draw_with_pilot(
        self, context: Context, n: int, k: int, rng: np.random.Generator
    ) -> Subsample:
        """Algorithm 1's rows, with what the solver, refinement and pooling can use of step 1."""
        drawn = algorithm_1(context, n, k, rng, self.probabilities, self.strata, self.draw)
        cdf, pilot, masses = drawn.cdf, context.pilot, context.masses(self.probabilities)
        assert cdf is not None
        beta, focus, most = (
            pilot.solution.beta,
            context.focus,
            np.inf if drawn.inclusion is None else 1,
        )

        def rates() -> np.ndarray:
            lengths = masses_of(pilot, masses, focus) + np.float64(cdf.floor)
            return np.minimum(n * lengths / cdf.length, most)

        anchor = None if cdf.gradient is None else Anchor(beta, cdf.gradient)
        return replace(drawn, start=beta, anchor=anchor, pilot_rates=rates)
