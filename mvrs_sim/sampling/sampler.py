"""Samplers as compositions: probabilities × strata × how rows are drawn."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from mvrs_sim.contract.context import Context, Probabilities
from mvrs_sim.contract.subsample import Anchor, Subsample, uniform_subsample
from mvrs_sim.contract.traits import Traits
from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.sampling.algorithm import algorithm_1
from mvrs_sim.sampling.draws import DRAWS, pilot_rates
from mvrs_sim.sampling.influence import PROBABILITY_RULES
from mvrs_sim.sampling.scores import needs_of, sort_rows
from mvrs_sim.sampling.strata import STRATA, cut_strata, is_stratified
from mvrs_sim.sampling.walk_draw import walk_draw

AnySampler = Callable[[Context, int, int, np.random.Generator], Subsample]

PROBABILITIES = ("uniform", *PROBABILITY_RULES, "supplied")
PILOTS = ("uniform", "by_class")


@dataclass(frozen=True)
class Sampler:
    """One way to draw a subsample.

    Parameters
    ----------
    probabilities : "uniform"; "optimal", ∝ ‖H⁻¹l̇‖; "l_optimal", ∝ ‖l̇‖; "leverage"; "balanced";
        "supplied"; or a function from a context to N masses.
    strata : "none"; "count", k of equal count (MVRS); or "probability", n of equal probability
        (OMVRS).
    draw : "replacement"; "poisson"; or "walk", which balances the gradient in every direction, and
        so makes no use of strata.
    pilot : "uniform"; or "by_class", which gives each class of y the same chance.
    pooled : whether the pilot's rows are fitted too.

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
    pilot: str = "uniform"
    pooled: bool = False

    def __post_init__(self) -> None:
        if not callable(self.probabilities) and self.probabilities not in PROBABILITIES:
            raise unknown_name("probabilities", self.probabilities, PROBABILITIES)
        if self.strata not in STRATA:
            raise unknown_name("strata", self.strata, STRATA)
        if self.draw not in (*DRAWS, "walk"):
            raise unknown_name("draw", self.draw, (*DRAWS, "walk"))
        if self.pilot not in PILOTS:
            raise unknown_name("pilot", self.pilot, PILOTS)
        if self.pooled not in (True, False):
            raise InputError(f"pooled must be true or false, not {self.pooled!r}")
        if (self.strata, self.draw) == ("probability", "poisson"):
            raise InputError("OMVRS takes exactly one row a stratum, which Poisson sampling cannot")

    @property
    def needs(self) -> frozenset[str]:
        return needs_of(self.probabilities, self.strata != "none")

    @property
    def traits(self) -> Traits:
        """Leverage depends on the columns alone, and all else that a pass computes on y."""
        reads_y = bool(self.needs - {"leverage"}) or self.draw == "walk" or self.pilot == "by_class"
        return Traits(needs=("y",) * reads_y + ("predictor",) * ("leverage" in self.needs))

    def uses_pilot(self, k: int) -> bool:
        is_fixed = self.probabilities in ("uniform", "supplied")
        return is_stratified(self.strata, k) or not is_fixed or self.pooled or self.draw == "walk"

    def __call__(self, context: Context, n: int, k: int, rng: np.random.Generator) -> Subsample:
        """Draw the subsample, and leave it unfitted."""
        if self.pilot == "by_class" and context.problem.loss.response in ("binary", "classes"):
            context = copy(context)
            context._by_class = True
        if self.draw == "walk":
            return walk_draw(context, n, rng, self.probabilities, self.pooled)
        if self.uses_pilot(k):
            return self._draw_with_pilot(context, n, k, rng)
        if (self.probabilities, self.draw) == ("uniform", "replacement"):
            return uniform_subsample(context.N, n, rng)
        cdf = sort_rows(context, self.probabilities)
        return DRAWS[self.draw](cdf, cut_strata(cdf, "none", n, k), rng)

    def _draw_with_pilot(
        self, context: Context, n: int, k: int, rng: np.random.Generator
    ) -> Subsample:
        """Algorithm 1's rows, with what the solver, refinement and pooling can use of step 1."""
        drawn = algorithm_1(context, n, k, rng, self.probabilities, self.strata, self.draw)
        cdf, pilot = drawn.cdf, context.pilot
        anchor = None if cdf.gradient is None else Anchor(pilot.solution.beta, cdf.gradient)
        drawn = replace(drawn, start=pilot.solution.beta, anchor=anchor)

        def pool(drawn: Subsample) -> Subsample:
            rates = pilot_rates(context, self.probabilities, cdf, n)
            return pilot.pooled_with(drawn, rates if drawn.inclusion is None else rates.clip(max=1))

        return pool(drawn) if self.pooled else replace(drawn, pool=pool)
