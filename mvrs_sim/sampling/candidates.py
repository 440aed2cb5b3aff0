"""The rows from which the walk chooses, and the known error of their total gradient.

About five rows are drawn for each one that is to be kept, independently and in proportion to π.

A *far row* is one whose gradient at the pilot's estimate dwarfs the pilot's whole error, as a code
of 9999 can under a log link. It would swamp the total gradient, or overflow. So the pilot is fitted
again with such rows, the table is scored again, and they enter the subsample for certain.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvrs_sim.contract.context import Context, Probabilities
from mvrs_sim.contract.pilot import Pilot
from mvrs_sim.contract.variance import whitening
from mvrs_sim.errors import FitError
from mvrs_sim.models.centred import gram
from mvrs_sim.models.rows import Batch, Rows
from mvrs_sim.sampling.cdf import SortedCDF
from mvrs_sim.sampling.draws import pilot_rates
from mvrs_sim.sampling.scores import sort_rows
from mvrs_sim.sampling.walk import CANDIDATES, scale_to

# These are squared moves of the estimate, as multiples of the pilot's expected squared error.
FAR = 10  # by one row, which makes it a far row
DOUBTFUL = 30  # by the candidates' error, which shows that they lack a far row
HOPELESS = 1e6  # likewise
MAX_REFITS = 3
ENOUGH_ROWS = 15  # in the subsample, for each direction of the coefficients
MISSED_FAR_ROWS = "a few far rows, which the candidates lack, dominate the total gradient"


class Candidates(NamedTuple):
    """Some rows, with three chances for each. All are conditional on the pilot."""

    indices: np.ndarray
    batch: Batch
    drawn: np.ndarray  # of being a candidate
    kept_if_drawn: np.ndarray
    final: np.ndarray  # of being in the subsample


class AtPilot(NamedTuple):
    """The candidates at the pilot's estimate."""

    pilot: Pilot
    residuals: np.ndarray
    error: np.ndarray  # their weighted total gradient, less that of all rows
    notes: tuple[str, ...]


@np.errstate(over="ignore", invalid="ignore")  # a far row's gradient may overflow
def draw_candidates(
    context: Context, n: int, rng: np.random.Generator, probabilities: Probabilities, pooled: bool
) -> tuple[Candidates, AtPilot]:
    """Candidates for a subsample of about n rows, with the pilot's among them if `pooled`."""
    far_rows: tuple[int, ...] = ()
    for _ in range(1 + MAX_REFITS):
        context = context.derive(far_rows=far_rows)
        pilot = context.pilot
        cdf = sort_rows(context, probabilities, direction=np.zeros_like(pilot.solution.beta))
        pilots_pi = None
        if pooled:
            pilots_pi = pilot_rates(pilot, context.masses(probabilities), context.focus, cdf, 1)
        candidates = _by_chance(cdf, n, rng, pilot, pilots_pi)
        if far_rows:
            candidates = _with_certain_rows(candidates, np.array(far_rows), cdf.rows)
        further = [row for row in _far_rows(candidates, pilot) if row not in far_rows]
        if not further:
            return candidates, _at_pilot(context, candidates, pilot, cdf)
        far_rows = (*far_rows, *further)
    raise FitError("too many far rows dominate the gradient; check the columns for codes and slips")


def favouring_rare_rows(candidates: Candidates, gradients: np.ndarray) -> Candidates:
    """Raise the chances of candidates that few others resemble, such as those of a rare level.

    A pilot that lacks a level cannot tell how rare it is, but the candidates can. A row's leverage
    is about 1 over the number of kept rows that share its direction. `gradients` are weighted as in
    the subsample. The expected size stays the same, and the weights stay unbiased.
    """
    chances = candidates.kept_if_drawn
    white = gradients @ whitening(gram(gradients, chances))
    leverages = np.einsum("ij,ij->i", white, white) * white.shape[1]
    is_open = chances < 1
    size = round(chances[is_open].sum())
    if size == 0:
        return candidates
    masses = (chances * np.maximum(1, ENOUGH_ROWS * leverages))[is_open]
    raised = chances.copy()
    raised[is_open] = np.minimum(1, scale_to(size, masses, masses.sum()) * masses)
    return candidates._replace(kept_if_drawn=raised, final=candidates.final * raised / chances)


def _by_chance(
    cdf: SortedCDF, n: int, rng: np.random.Generator, pilot: Pilot, pilots_pi: np.ndarray | None
) -> Candidates:
    """Rows drawn with the chances min(1, mπ), and the pilot's if their π is given.

    The final chances, min(1, cπ), add up to n. The mixing keeps c below m, so every row that c
    caps is drawn, and c does not depend on luck.
    """
    m = CANDIDATES * n
    seed = int(rng.integers(2**63))
    indices, batch, pi, _ = cdf.each_row_by_chance(m, seed)
    c = scale_to(n, pi, total=1)
    if c > 1.2 * n:  # a few outliers took much of π
        m = round(CANDIDATES * c)
        indices, batch, pi, _ = cdf.each_row_by_chance(m, seed)
    if pilots_pi is not None:
        distinct, positions = np.unique(pilot.indices, return_index=True)
        is_pilots = np.isin(indices, distinct, assume_unique=True)
        missing = positions[~np.isin(distinct, indices[is_pilots], assume_unique=True)]
        is_pilots = np.append(is_pilots, np.ones(len(missing), bool))
        indices = np.append(indices, pilot.indices[missing])
        batch = Batch.concatenate([batch, pilot.batch[missing]])
        pi = np.append(pi, pilots_pi[missing])
    drawn = np.minimum(1, m * pi)
    final = np.minimum(1, c * pi)
    kept_if_drawn = final / drawn
    if pilots_pi is not None:
        # A pilot's row helps to find the target, but in the fit it stands for itself alone. More
        # weight would gain little, and as the pilot chose π, it would bias the chances.
        drawn = 1 - (1 - drawn) * np.exp(-pilot.rates_of(batch))
        kept_if_drawn[is_pilots] = 1
        final[is_pilots] = 1
    return Candidates(indices, batch, drawn, kept_if_drawn, final)


def _with_certain_rows(candidates: Candidates, certain: np.ndarray, table: Rows) -> Candidates:
    """The candidates with these rows among them, all of whose chances are 1."""
    others = np.flatnonzero(~np.isin(candidates.indices, certain))
    ones = np.ones(len(certain))
    return Candidates(
        np.append(candidates.indices[others], certain),
        Batch.concatenate([candidates.batch[others], table.take(certain)]),
        drawn=np.append(candidates.drawn[others], ones),
        kept_if_drawn=np.append(candidates.kept_if_drawn[others], ones),
        final=np.append(candidates.final[others], ones),
    )


def _far_rows(candidates: Candidates, pilot: Pilot) -> list[int]:
    """The row numbers of the candidates that are far rows.

    Probabilities that follow the gradient draw a far row for certain, so only such candidates are
    looked at.
    """
    certain = np.flatnonzero(candidates.drawn == 1)
    if not len(certain):
        return []
    rows = pilot.model.on(candidates.batch[certain])
    moves = _squared_moves(rows.row_gradients(rows.residuals(pilot.solution.beta)), pilot)
    return candidates.indices[certain[~(moves <= FAR * pilot.squared_error)]].tolist()


def _at_pilot(context: Context, candidates: Candidates, pilot: Pilot, cdf: SortedCDF) -> AtPilot:
    """Find the candidates' error, and refuse or note one that shows a far row to be missing."""
    # As in the pass that gave the total, Cox's model takes its risk sets from the pilot.
    rows = pilot.model.on(candidates.batch)
    residuals = rows.residuals(pilot.solution.beta)
    error = replace(rows, weights=1 / candidates.drawn).gradient(residuals) - cdf.gradient

    (move,) = _squared_moves(error[None], pilot)
    usual = pilot.squared_error * max(1, context.n0 / len(candidates.indices))
    if not move <= HOPELESS * usual:
        raise FitError(f'{MISSED_FAR_ROWS}; use probabilities="optimal", which find them')
    note = f"Intervals may cover far less than stated: {MISSED_FAR_ROWS}."
    return AtPilot(pilot, residuals, error, (note,) if move > DOUBTFUL * usual else ())


def _squared_moves(gradients: np.ndarray, pilot: Pilot) -> np.ndarray:
    """How far each row of `gradients` would move the estimate, as gᵀH⁻¹g, which has no units."""
    return np.einsum("ij,ij->i", gradients @ pilot.solution.factor.inverse(), gradients)
