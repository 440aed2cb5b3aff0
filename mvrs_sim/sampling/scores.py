"""Step 1b(iii) of Algorithm 1: the one pass that gives every row its S and its mass.

A row's *mass* is its probability π up to a constant, and its *key* is S rounded to 16 bits.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mvrs_sim.contract.context import Context, Probabilities
from mvrs_sim.contract.pilot import Pilot
from mvrs_sim.errors import InputError
from mvrs_sim.models.centred import NO_NORMS, norm_operand
from mvrs_sim.models.family import BoundModel
from mvrs_sim.models.kernels.ranking import write_keys, write_masses
from mvrs_sim.models.passes import blocks
from mvrs_sim.models.rows import Batch, Rows, first_rows, per_batch
from mvrs_sim.models.weighted_loss import WeightedLoss
from mvrs_sim.sampling.cdf import BatchCDF, Ranking, SortedCDF, rank
from mvrs_sim.sampling.influence import PROBABILITY_RULES, ProbabilityRule, probability_rules

KEYS = "keys"
# The residuals, g, aᵀz, and ‖Mz‖² for each rule.
_Factors = tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]


@dataclass(frozen=True)
class Scores:
    """For each row of a batch, its key and its mass under each rule; and the rows' gradient."""

    keys: np.ndarray | None
    masses: dict[str, np.ndarray]
    gradient: np.ndarray | None

    @cached_property
    def ranking(self) -> Ranking:
        assert self.keys is not None
        return rank(self.keys, len(self.keys))


_Scoring = Callable[[int, Batch], Scores]


def needs_of(probabilities: object, stratified: bool) -> frozenset[str]:
    """What the pass must compute for such a sampler: keys, and the masses of one rule."""
    rules = [name for name in PROBABILITY_RULES if name == probabilities]
    return frozenset([KEYS] * stratified + rules)


def sort_rows(
    context: Context,
    probabilities: Probabilities,
    direction: np.ndarray | None = None,
    stratified: bool = False,
) -> SortedCDF:
    """The rows' cumulative probability, in order of S = direction·l̇ if `stratified`.

    The samplers of one replication share one pass, which scores the rows for all of them. Without
    a `direction` there is no pilot, and no row is scored.
    """
    scores, needs = None, context.shared_needs(needs_of(probabilities, stratified))
    if direction is not None and (needs or context.keep_gradient):
        scores = context.once(_score_rows, context, needs, direction.tobytes())
    masses = context.masses(probabilities)
    return context.once(
        sorted_cdf, context.problem.rows, scores, masses, stratified, context.mixing
    )


def _score_rows(context: Context, needs: frozenset[str], direction: bytes) -> _Scoring:
    """A table that is not in memory may be too large for N scores, and is scored at each read."""
    pilot, along = context.pilot, np.frombuffer(direction) if KEYS in needs else None
    rules = probability_rules(pilot, needs, context.focus)
    scorer = Scorer(pilot.model, pilot.solution.beta, along, rules, context.keep_gradient)
    return per_batch(context.problem.rows, lambda _, batch: scorer(batch))


def sorted_cdf(
    rows: Rows,
    scores: _Scoring | None,
    masses: str | np.ndarray,
    stratified: bool,
    mixing: float,
) -> SortedCDF:
    """Add up `masses`, given by name or as N numbers, in order of the keys if `stratified`."""
    first = first_rows(rows)

    def batch_cdf(number: int, batch: Batch) -> BatchCDF:
        scored = scores(number, batch) if scores else Scores(None, {}, None)
        ranking = scored.ranking if stratified else rank(None, len(batch))
        own = _masses(masses, batch, scored, slice(first[number], first[number + 1]))
        return BatchCDF.of(ranking, own, scored.gradient)

    parts = per_batch(rows, batch_cdf, range(len(rows.sizes)))
    return SortedCDF(rows, parts, mixing, is_pass=scores is not None and not rows.in_memory)


def masses_of(pilot: Pilot, masses: str | np.ndarray, focus: np.ndarray | None) -> np.ndarray:
    """The masses that `sort_rows` gave to the pilot's rows."""
    rules = probability_rules(pilot, [masses] if isinstance(masses, str) else [], focus)
    scorer = Scorer(pilot.model, pilot.solution.beta, None, rules, False)
    scored = scorer(pilot.batch) if rules else Scores(None, {}, None)
    own = _masses(masses, pilot.batch, scored, pilot.indices)
    return np.zeros(len(pilot.indices)) if own is None else own


def _masses(
    masses: str | np.ndarray, batch: Batch, scored: Scores, rows: slice | np.ndarray
) -> np.ndarray | None:
    """The masses of a batch that holds these `rows` of the table, or None if they are uniform."""
    if not isinstance(masses, str):
        return masses[rows]
    if masses == "supplied" and batch.importance is None:
        raise InputError("the sampler asks for supplied probabilities, but none were given")
    return batch.importance if masses == "supplied" else scored.masses.get(masses)


@dataclass(frozen=True)
class Scorer:
    """Score rows at β. No output's bits depend on which of the others are asked for.

    Masses can be float32: any probabilities are valid, provided that the weights use the same.
    """

    model: BoundModel
    beta: np.ndarray
    direction: np.ndarray | None
    rules: Mapping[str, ProbabilityRule]
    keep_gradient: bool

    @np.errstate(all="ignore")
    def __call__(self, batch: Batch) -> Scores:
        if not self._reads_y:  # as for leverage, which therefore suits labels that are paid for
            batch = replace(batch, y=np.zeros(len(batch)))
        keys = None if self.direction is None else np.empty(len(batch), np.uint16)
        masses = {name: np.empty(len(batch), np.float32) for name in self.rules}
        gradient = np.zeros_like(self.beta) if self.keep_gradient else None
        single = self.model.has_one_predictor
        factorise = self._one_predictor if single else self._many_predictors
        read_once = single and not self.keep_gradient and len(self.rules) <= 1
        X = batch.X
        is_copied = isinstance(X, np.ndarray) and not (X.flags.c_contiguous and X.dtype == float)
        for rows, weighted_loss in blocks(self.model, batch, large=read_once and not is_copied):
            residuals, g, along, squares = factorise(weighted_loss)
            if keys is not None:
                write_keys(g, along, keys[rows])
            for name, (_, power, base) in self.rules.items():
                bracket = (np.zeros_like(g), 1.0) if base is None else (g, base)
                write_masses(*bracket, squares[name], power == 1, masses[name][rows])
            if gradient is not None:
                gradient += weighted_loss.gradient(residuals)
        return Scores(keys, masses, gradient)

    def _one_predictor(self, weighted_loss: WeightedLoss) -> _Factors:
        """As l̇ = g·z for a number g, one read of X gives all: S = g·(aᵀz), ‖Ml̇‖ = |g|·‖Mz‖."""
        squares = {}
        for name, W in (self._operands or {"": NO_NORMS}).items():
            products, squares[name] = weighted_loss.Z.project(self._coefficients, W)
        residuals = weighted_loss.residuals_at(weighted_loss.eta_from(products[:1]))
        return residuals, residuals[0], products[1], squares

    def _many_predictors(self, weighted_loss: WeightedLoss) -> _Factors:
        """The same from the definitions, with ‖g‖ in the place of g and l̇/‖g‖ in that of z."""
        residuals = weighted_loss.residuals(self.beta)
        g = np.linalg.norm(residuals, axis=0)
        z = weighted_loss.row_gradients(residuals / np.where(g > 0, g, 1))
        squares = {}
        for name, rule in self.rules.items():
            mapped = (weighted_loss.Z.dense() if rule.base is None else z) @ rule.matrix.T
            squares[name] = np.einsum("ij,ij->i", mapped, mapped).astype(np.float32)
        return residuals, g, z @ self._coefficients[1], squares

    @property
    def _reads_y(self) -> bool:
        by_residual = any(rule.base is not None for rule in self.rules.values())
        return by_residual or self.direction is not None or self.keep_gradient

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return np.stack([self.beta, 0 * self.beta if self.direction is None else self.direction])

    @cached_property
    def _operands(self) -> dict[str, np.ndarray]:
        return {name: norm_operand(rule.matrix) for name, rule in self.rules.items()}
