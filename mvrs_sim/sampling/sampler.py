"""Samplers as compositions: probabilities × strata × how rows are drawn × raking.

A `Sampler` names its parts, and sends the work to algorithm.py or, for the walk, to walk_draw.py.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mvrs_sim.contract.context import Context, Probabilities
from mvrs_sim.contract.draw import Anchor, Draw
from mvrs_sim.contract.subsample import Subsample, uniform_subsample
from mvrs_sim.contract.traits import Traits, check_suits
from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.sampling.algorithm import algorithm_1
from mvrs_sim.sampling.draws import DRAWS, pilot_rates
from mvrs_sim.sampling.influence import PROBABILITY_RULES
from mvrs_sim.sampling.raking import raked_to_anchor
from mvrs_sim.sampling.scores import needs_of, sort_rows
from mvrs_sim.sampling.strata import STRATA, cut_strata, is_stratified
from mvrs_sim.sampling.walk_draw import walk_draw

AnySampler = Callable[[Context, int, int, np.random.Generator], Subsample]

PROBABILITIES = ("uniform", *PROBABILITY_RULES, "supplied")
PILOTS = ("uniform", "by_class", "by_class_if_any")
# What the walk and raking leave of the error depends on the rows' curvature, of which a gradient's
# length says little. So they spread this share of the probability uniformly, on top of any mixing.
MIXING = 0.4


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
    pilot : "uniform"; "by_class", which gives each class of y the same chance, or for a survival
        model events and censored times; or "by_class_if_any", which is uniform if y has no classes.
    pooled : whether the pilot's rows are fitted too.
    rake : whether the weights are then adjusted so that the subsample has the total gradient of all
        rows.
    repair : whether a pilot that has no unique fit gets a weak prior, in the place of an error. By
        default it does in `fit`, and in a study only for the walk and for raked samplers.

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
    rake: bool = False
    repair: bool | None = None

    def __post_init__(self) -> None:
        if not callable(self.probabilities) and self.probabilities not in PROBABILITIES:
            raise unknown_name("probabilities", self.probabilities, PROBABILITIES)
        if self.strata not in STRATA:
            raise unknown_name("strata", self.strata, STRATA)
        if self.draw not in (*DRAWS, "walk"):
            raise unknown_name("draw", self.draw, (*DRAWS, "walk"))
        if self.pilot not in PILOTS:
            raise unknown_name("pilot", self.pilot, PILOTS)
        for name in ("pooled", "rake", "repair"):
            value = getattr(self, name)
            if value not in (True, False) and (name, value) != ("repair", None):
                raise InputError(f"{name} must be true or false, not {value!r}")
        if (self.strata, self.draw) == ("probability", "poisson"):
            raise InputError("OMVRS takes exactly one row a stratum, which Poisson sampling cannot")

    @property
    def needs(self) -> frozenset[str]:
        """What the scoring pass must compute for this sampler."""
        return needs_of(self.probabilities, self.strata != "none")

    @property
    def uses_total_gradient(self) -> bool:
        return self.draw == "walk" or self.rake

    @property
    def traits(self) -> Traits:
        """What this sampler would declare with `declare`, worked out from its parts."""
        needs = []
        # Leverage depends on the columns alone, and all else that a pass computes on y.
        if self.needs - {"leverage"} or self.uses_total_gradient or self.pilot != "uniform":
            needs.append("y")
        if "leverage" in self.needs:
            needs.append("predictor")
        if self.pilot == "by_class":
            needs.append("classes")
        reads: Literal["gradient", "sample"] = "gradient" if self.uses_total_gradient else "sample"
        return Traits(reads=reads, needs=tuple(needs))

    def uses_pilot(self, k: int) -> bool:
        is_aimed = self.probabilities not in ("uniform", "supplied")
        return is_aimed or is_stratified(self.strata, k) or self.pooled or self.uses_total_gradient

    def __call__(self, context: Context, n: int, k: int, rng: np.random.Generator) -> Subsample:
        """Draw the subsample, and leave it unfitted."""
        return context.remember(self._draw(self._own_context(context), n, k, rng))

    def _own_context(self, context: Context) -> Context:
        """The context with the pilot, the mixing and the pass that this sampler asks for."""
        if self.pilot == "by_class":
            check_suits("this sampler", self, context.problem.loss)
        by_class = self.pilot != "uniform" and context.problem.family.has_classes
        context = context.derive(by_class=by_class)
        if self.uses_total_gradient:
            mixing = MIXING + (1 - MIXING) * context.mixing
            context = context.derive(mixing=mixing, keep_gradient=True, repair=True)
        return context if self.repair is None else context.derive(repair=self.repair)

    def _draw(self, context: Context, n: int, k: int, rng: np.random.Generator) -> Draw:
        """Take the shortest way that suits this sampler's parts."""
        if self.draw == "walk":
            return walk_draw(context, n, rng, self.probabilities, self.pooled, self.rake)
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
        if self.pooled:
            draw = add_pilot(draw)
        return raked_to_anchor(draw, pilot, context.N) if self.rake else draw
