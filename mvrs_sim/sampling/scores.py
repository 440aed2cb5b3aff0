"""Step 1b(iii) of Algorithm 1: the one pass that gives every row its S and its mass.

A row's *mass* is its probability π up to a constant, and its *key* is S rounded to 16 bits. S is
how far the row pulls the estimate along its least certain direction. influence.py has the rules
that give masses, and cdf.py adds the masses up in the order of the keys.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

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

KEYS = "keys"  # among the `needs` of a pass, whose other members are the names of rules


class _Factors(NamedTuple):
    """The parts of S and of the masses, for rows whose gradient is l̇ = size·z."""

    residuals: np.ndarray
    size: np.ndarray
    along: np.ndarray  # direction·z, so that S = size·along
    squares: dict[str, np.ndarray]  # ‖Mz‖² for the matrix M of each rule


@dataclass(frozen=True)
class Scores:
    """A batch's rows in order of their keys, their masses under each rule, and their gradient."""

    ranking: Ranking | None
    masses: dict[str, np.ndarray]
    gradient: np.ndarray | None


_NO_SCORES = Scores(None, {}, None)
_Scoring = Callable[[int, Batch], Scores]


def needs_of(probabilities: object, stratified: bool) -> frozenset[str]:
    """What the pass must compute for such a sampler: keys, and the masses of one rule."""
    needs = {name for name in PROBABILITY_RULES if name == probabilities}
    if stratified:
        needs.add(KEYS)
    return frozenset(needs)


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
    scores = None
    needs = context.shared_needs(needs_of(probabilities, stratified))
    if direction is not None and (needs or context.keep_gradient):
        scores = context.once(_score_rows, context, needs, direction.tobytes())
    masses = context.masses(probabilities)
    return context.once(
        sorted_cdf, context.problem.rows, scores, masses, stratified, context.mixing
    )


def _score_rows(context: Context, needs: frozenset[str], direction: bytes) -> _Scoring:
    """A function that gives a batch's scores. `direction` is bytes, so that it can be a key.

    A table in memory is scored now. Any other may be too large for N scores, and is scored each
    time it is read.
    """
    pilot = context.pilot
    along = np.frombuffer(direction) if KEYS in needs else None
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
        scored = scores(number, batch) if scores else _NO_SCORES
        ranking = scored.ranking if stratified else rank(None, len(batch))
        assert ranking is not None
        own = _masses(masses, batch, scored, slice(first[number], first[number + 1]))
        return BatchCDF.of(ranking, own, scored.gradient)

    parts = per_batch(rows, batch_cdf, range(len(rows.sizes)))
    return SortedCDF(rows, parts, mixing, is_pass=scores is not None and not rows.in_memory)


def masses_of(pilot: Pilot, masses: str | np.ndarray, focus: np.ndarray | None) -> np.ndarray:
    """The masses that `sort_rows` gave to the pilot's rows."""
    rules = probability_rules(pilot, [masses] if isinstance(masses, str) else [], focus)
    scorer = Scorer(pilot.model, pilot.solution.beta, None, rules, False)
    scored = scorer(pilot.batch) if rules else _NO_SCORES
    own = _masses(masses, pilot.batch, scored, pilot.indices)
    return np.zeros(len(pilot.indices)) if own is None else own


def _masses(
    masses: str | np.ndarray, batch: Batch, scored: Scores, rows: slice | np.ndarray
) -> np.ndarray | None:
    """The masses of a batch that holds these `rows` of the table, or None if they are uniform."""
    if not isinstance(masses, str):
        return masses[rows]
    if masses != "supplied":
        return scored.masses.get(masses)
    if batch.importance is None:
        raise InputError("the sampler asks for supplied probabilities, but none were given")
    return batch.importance


@dataclass(frozen=True)
class Scorer:
    """Gives a batch's `Scores` at β, with keys along `direction` and masses under `rules`.

    No output's bits depend on which other outputs are asked for. Masses can be float32, because any
    probabilities are valid if the weights use the same ones.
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
        factorise = self._one_predictor if self.model.has_one_predictor else self._from_gradients
        for rows, block in blocks(self.model, batch, large=self._reads_once(batch)):
            residuals, size, along, squares = factorise(block)
            if keys is not None:
                write_keys(size, along, keys[rows])
            for name, rule in self.rules.items():
                is_norm = rule.power == 1
                if rule.base is None:
                    write_masses(
                        np.zeros_like(size), 1.0, squares[name], is_norm, masses[name][rows]
                    )
                else:
                    write_masses(size, rule.base, squares[name], is_norm, masses[name][rows])
            if gradient is not None:
                gradient += block.gradient(residuals)
        # Sorting now, while the keys are still in the processor's cache, takes half the time.
        ranking = None if keys is None else rank(keys, len(batch))
        return Scores(ranking, masses, gradient)

    def _reads_once(self, batch: Batch) -> bool:
        """Whether each value of X is used just once, so that blocks need not stay in the cache."""
        X = batch.X
        if isinstance(X, np.ndarray) and not (X.flags.c_contiguous and X.dtype == float):
            return False  # the kernels take a copy
        return self.model.has_one_predictor and not self.keep_gradient and len(self.rules) <= 1

    def _one_predictor(self, block: WeightedLoss) -> _Factors:
        """The factors for one linear predictor, from one read of X. The size is ∂l/∂η."""
        squares = {}
        for name, operand in (self._operands or {"": NO_NORMS}).items():
            products, squares[name] = block.Z.project(self._beta_and_direction, operand)
        residuals = block.residuals_at(block.eta_from(products[:1]))
        return _Factors(residuals, residuals[0], products[1], squares)

    def _from_gradients(self, block: WeightedLoss) -> _Factors:
        """The factors for any other model. The size is the length of a row's residuals."""
        residuals = block.residuals(self.beta)
        size = np.linalg.norm(residuals, axis=0)
        z = block.row_gradients(residuals / np.where(size > 0, size, 1))
        squares = {}
        for name, rule in self.rules.items():
            vectors = block.Z.dense() if rule.base is None else z
            mapped = vectors @ rule.matrix.T
            squares[name] = np.einsum("ij,ij->i", mapped, mapped).astype(np.float32)
        return _Factors(residuals, size, z @ self._beta_and_direction[1], squares)

    @property
    def _reads_y(self) -> bool:
        by_residual = any(rule.base is not None for rule in self.rules.values())
        return by_residual or self.direction is not None or self.keep_gradient

    @cached_property
    def _beta_and_direction(self) -> np.ndarray:
        direction = 0 * self.beta if self.direction is None else self.direction
        return np.stack([self.beta, direction])

    @cached_property
    def _operands(self) -> dict[str, np.ndarray]:
        """Each rule's matrix, in the form that the kernels take."""
        return {name: norm_operand(rule.matrix) for name, rule in self.rules.items()}
