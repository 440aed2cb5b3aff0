"""What a sampler is given: the table, the pilot, and a cache for the steps that samplers share."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from numbers import Number
from typing import Any, TypeVar

import numpy as np

from mvrs_sim.errors import FitError, InputError
from mvrs_sim.models.kernels.compiling import read_only
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import ArrayRows, Batch
from mvrs_sim.sampling.pilot import Pilot, fit_pilot

T = TypeVar("T")
Probabilities = str | Callable[["Context"], np.ndarray]


class Context:
    """What a sampler can use: `N`, `pilot.theta` and, for a table in memory, `X` and `y`.

    `plan` lists the samplers to come, so that one pass can score the rows for all of them.
    `focus` holds the numbers of the coefficients at which probabilities and strata aim.
    With `repair`, a pilot that has no unique fit gets a weak prior and does not fail.
    """

    def __init__(
        self,
        problem: Problem,
        n0: int,
        rng: np.random.Generator,
        mixing: float | None = None,
        plan: Iterable[object] = (),
        keep_gradient: bool = False,
        focus: np.ndarray | None = None,
        repair: bool = False,
    ):
        self.problem, self.N, self.n0, self.rng = problem, problem.N, n0, rng
        self.mixing = problem.loss.mixing if mixing is None else mixing
        self.keep_gradient, self.focus, self.repair = keep_gradient, focus, repair
        self._planned = frozenset().union(*(getattr(sampler, "needs", ()) for sampler in plan))
        self._results: dict[tuple, tuple[Any, tuple]] = {}
        self._own_masses: dict[Callable, np.ndarray] = {}

    @property
    def X(self) -> np.ndarray:
        return np.asarray(self._in_memory().X)

    @property
    def y(self) -> np.ndarray:
        return self._table().y

    @property
    def pilot(self) -> Pilot:
        if isinstance(self._pilot_or_error, FitError):
            raise type(self._pilot_or_error)(f"pilot: {self._pilot_or_error}")
        return self._pilot_or_error

    @cached_property
    def _pilot_or_error(self) -> Pilot | FitError:
        try:
            return fit_pilot(self.problem, self.n0, self.rng, self.repair)
        except FitError as error:  # kept, or the next sampler would draw a luckier pilot
            return error

    def once(self, step: Callable[..., T], *arguments: Any) -> T:
        """`step(*arguments)`, worked out only the first time that it gets these objects."""
        key = step, *(x if isinstance(x, str | Number | frozenset) else id(x) for x in arguments)
        if key not in self._results:
            self._results[key] = step(*arguments), arguments  # kept, so that no id is used again
        return self._results[key][0]

    def shared_needs(self, needs: frozenset[str]) -> frozenset[str]:
        """Widen what one sampler needs from the pass to what all in the plan do."""
        return self._planned if needs <= self._planned else needs

    def masses(self, probabilities: Probabilities) -> str | np.ndarray:
        """The N masses that a user's function gives. A name stays a name."""
        if not callable(probabilities):
            return probabilities
        if probabilities not in self._own_masses:
            masses = np.asarray(probabilities(self), float)
            self._own_masses[probabilities] = checked_masses(masses, self.N, self.mixing)
        return self._own_masses[probabilities]

    def _in_memory(self) -> Batch:
        """The whole table, with X as an array."""
        return self.once(_densified, self._table())

    def _table(self) -> Batch:
        if not isinstance(self.problem.rows, ArrayRows):
            raise InputError("this sampler needs the whole table in memory; try sampler='mvrs_o'")
        return self.problem.rows.data


def _densified(table: Batch) -> Batch:
    if isinstance(table.X, np.ndarray):
        return table
    return replace(table, X=read_only(np.asarray(table.X), float))


def checked_masses(masses: np.ndarray, N: int, mixing: float) -> np.ndarray:
    """A user's own probabilities, scaled so that their sum cannot overflow."""
    if masses.shape != (N,):
        raise InputError(f"probabilities must have shape ({N},), not {masses.shape}")
    if not (np.isfinite(masses).all() and masses.min() >= 0 and masses.max() > 0):
        raise InputError("probabilities must be finite, at least 0, and not all 0")
    if not mixing and masses.min() == 0:
        raise InputError(
            f"row {masses.argmin()} has probability 0 and could never be drawn, which would bias "
            "the fit; make all probabilities positive, or set mixing above 0"
        )
    return masses / masses.max()
