"""Samplers as compositions: probabilities × strata × how rows are drawn.

A `Sampler` names its parts, and sends the work to algorithm.py or, for the walk, to walk_draw.py.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mvrs_sim.contract.context import Context, Probabilities
from mvrs_sim.contract.draw import Anchor, Draw
from mvrs_sim.contract.subsample import Subsample, uniform_subsample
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
        """What the scoring pass must compute for this sampler."""
        return needs_of(self.probabilities, self.strata != "none")

    @property
    def traits(self) -> Traits:
        needs = []
        # Leverage depends on the columns alone, and all else that a pass computes on y.
        if self.needs - {"leverage"} or self.draw == "walk" or self.pilot == "by_class":
            needs.append("y")
        if "leverage" in self.needs:
            needs.append("predictor")
        return Traits(needs=tuple(needs))

    def uses_pilot(self, k: int) -> bool:
        is_fixed = self.probabilities in ("uniform", "supplied")
        return is_stratified(self.strata, k) or not is_fixed or self.pooled or self.draw == "walk"

    def __call__(self, context: Context, n: int, k: int, rng: np.random.Generator) -> Subsample:
        """Draw the subsample, and leave it unfitted."""
        return context.remember(self._draw(self._own_context(context), n, k, rng))

    def _own_context(self, context: Context) -> Context:
        """The context with the pilot that this sampler asks for."""
        has_classes = context.problem.loss.response in ("binary", "classes")
        return context.derive(by_class=self.pilot == "by_class" and has_classes)

    def _draw(self, context: Context, n: int, k: int, rng: np.random.Generator) -> Draw:
        if self.draw == "walk":
            return walk_draw(context, n, rng, self.probabilities, self.pooled)
        if self.uses_pilot(k):
            return self._draw_with_pilot(context, n, k, rng)
        if (self.probabilities, self.draw) == ("uniform", "replacement"):
            return Draw(uniform_subsample(context.N, n, rng))
        cdf = sort_rows(context, self.probabilities)
        return DRAWS[self.draw](cdf, cut_strata(cdf, "none", n, k), rng)

    def _draw_with_pilot(self, context: Context, n: int, k: int, rng: np.random.Generator) -> Draw:
        """Algorithm 1's rows, with what the solver, refinement and pooling can use of step 1."""
        draw, cdf = algorithm_1(context, n, k, rng, self.probabilities, self.strata, self.draw)
        # The context remembers the draw, so the draw must not refer to the context in turn.
        pilot = context.pilot
        masses = context.masses(self.probabilities)
        focus = context.focus

        def add_pilot(draw: Draw) -> Draw:
            rates = pilot_rates(pilot, masses, focus, cdf, n)
            if self.draw == "poisson":  # no row can enter twice
                rates = rates.clip(max=1)
            return pilot.pooled_with(replace(draw, batch=draw.rows_in(cdf.rows)), rates)

        start = pilot.solution.beta
        anchor = None if cdf.gradient is None else Anchor(start, cdf.gradient)
        draw = replace(draw, start=start, anchor=anchor, add_pilot=add_pilot)
        return add_pilot(draw) if self.pooled else draw
