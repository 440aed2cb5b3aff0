"""What a method is given: the table, the pilot, fits of rows, and steps that methods share.

One `Context` serves all the methods of a replication. It works each shared step out once, and
counts what every method uses, so that a study can report their costs.
"""

from collections.abc import Callable, Iterable
from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mvrs_sim.contract.draw import Draw
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.paid import PaidRows, refuse_unpaid
from mvrs_sim.contract.pilot import (
    Pilot,
    PilotDesign,
    draw_pilot,
    fit_pilot,
    refitted_with,
    repaired_pilot,
)
from mvrs_sim.contract.subsample import Subsample, check_scale_of_weights, checked
from mvrs_sim.contract.usage import Usage
from mvrs_sim.contract.weighted_fit import coefficients, weighted_fit
from mvrs_sim.errors import FitError, InputError, in_pilot
from mvrs_sim.models.kernels.compiling import read_only
from mvrs_sim.models.passes import total_gradient
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import Batch, frozen

T = TypeVar("T")
Probabilities = str | Callable[["Context"], np.ndarray]


class Context:
    """What a method can use, in a study and in `fit` alike.

    Attributes
    ----------
    N : int
        The number of rows in the table.
    n0 : int
        The number of rows in the pilot.
    paid : bool
        Whether labels are paid for. Then `y` is refused, and `label` gives some of it.
    target : str
        "full" if errors are measured from the fit of all rows, and "population" if from the true θ.

    Examples
    --------
    >>> problem = Problem.from_arrays(np.arange(6.0)[:, None], [1, 3, 5, 7, 9, 11], "linear")
    >>> context = Context(problem, 3, np.random.default_rng(0))
    >>> theta = context.fit([0, 2, 5]).theta
    >>> theta.round(6), context.eta(theta, [4]).round(6)
    (array([1., 2.]), array([9.]))
    """

    def __init__(
        self,
        problem: Problem,
        n0: int,
        rng: np.random.Generator,
        mixing: float | None = None,
        plan: Iterable[object] = (),  # the samplers to come, so that one pass serves them all
        keep_gradient: bool = False,  # whether that pass also sums the gradient, for refinement
        focus: np.ndarray | None = None,  # the coefficients at which probabilities and strata aim
        repair: bool = False,  # whether a pilot with no unique fit gets a weak prior
        target: str = "full",
        full_fit: Estimate | None = None,  # if replications share it
        paid: bool = False,
        surrogate: np.ndarray | None = None,
    ):
        self.paid = paid
        self._surrogate = surrogate
        self._bought: list[np.ndarray] = []  # the rows of each purchase of labels
        if paid:  # a new problem, so that nothing that was worked out from y comes with it
            rows = PaidRows(problem.rows)
            problem = replace(problem, rows=rows, start=None)
            self._bought = rows.bought
        self.problem = problem.with_own_pass_count()
        self.N = problem.N
        self.n0 = n0
        self.focus = focus
        self.target = target
        self._full_fit = None if paid else full_fit

        # `derive` can change these.
        self.mixing = problem.loss.mixing if mixing is None else mixing
        self.keep_gradient = keep_gradient
        self._pilot_design = PilotDesign(repair=repair)

        self._rng = rng
        self._draw_pilot = partial(draw_pilot, self.problem, n0, rng)
        self._refit_pilot = partial(refitted_with, self.problem)
        self._planned = frozenset().union(*(getattr(sampler, "needs", ()) for sampler in plan))
        self._shared_steps: dict[tuple, _SharedStep] = {}
        self._usage = Usage()
        self._serial_numbers = count()

    @property
    def X(self) -> np.ndarray:
        """The table's covariates, read-only, with no column of ones."""
        return self.read_X(passes=0)

    @property
    def y(self) -> np.ndarray:
        """The table's responses, read-only, with classes coded 0, 1, ..."""
        if self.paid:
            refuse_unpaid()
        self._usage.saw_table = True
        return frozen(self.problem.rows.whole().y)

    @property
    def loss(self) -> Any:
        """The model, a `Loss` or a `Model`. A `Loss` turns η into a mean with `predict`."""
        return copy(self.problem.loss)

    @property
    def surrogate(self) -> np.ndarray:
        """A prediction of y for each row, which is free, if the case has one."""
        if self._surrogate is None:
            raise InputError("this method needs a surrogate for y, and the case has none")
        self._usage.saw_table = True
        return frozen(self._surrogate)

    def label(self, rows: ArrayLike) -> np.ndarray:
        """The y of some rows. If labels are paid for, each distinct row counts once.

        Parameters
        ----------
        rows : row numbers, which may repeat, or a mask of all N rows.

        Returns
        -------
        One value for each row, or one row of values if y has several columns.
        """
        return self.problem.rows.take(self._indices(rows)).y

    def read_X(self, passes: int) -> np.ndarray:
        """`X`, for a method that will read all of it this many times."""
        self._usage.saw_table = True
        return self.once(_as_array, self.problem.rows.whole(passes))

    @property
    def pilot(self) -> Pilot:
        """The fit of n0 rows, which all methods of a replication share. It has `theta`."""
        design = self._pilot_design
        sample = self.once(self._draw_pilot, design.by_class)
        pilot = self.once(_result_or_error, fit_pilot, sample)
        if isinstance(pilot, FitError) and design.repair:
            pilot = self.once(_result_or_error, repaired_pilot, sample, pilot)
        if design.far_rows and isinstance(pilot, Pilot):
            pilot = self.once(_result_or_error, self._refit_pilot, pilot, design.far_rows)
        if isinstance(pilot, FitError):
            raise in_pilot(pilot)
        self._usage.pilot = pilot
        return pilot

    @property
    def pilot_if_drawn(self) -> Pilot | None:
        """The pilot, if this method has asked for it."""
        return self._usage.pilot

    def pilot_rng(self) -> np.random.Generator:
        """Random numbers for a pilot of one's own, the same at every call in a replication."""
        return deepcopy(self._rng).spawn(1)[0]

    def fit(
        self,
        rows: ArrayLike,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        inclusion: ArrayLike | None = None,
        start: ArrayLike | None = None,
    ) -> Estimate:
        """Fit the model to some rows, or raise a FitError.

        Parameters
        ----------
        rows : row numbers, which may repeat, or a mask of all N rows.
        weights : one for each of `rows`. Their scale affects only the Hessian.
        offset : one for each of `rows`, added to the linear predictor and to any offset of the
            case's. For softmax it is (K − 1, rows).
        inclusion : each row's chance of being drawn, if rows entered independently. Without it
            they count as drawn with replacement, which overstates the variance about the full fit
            by a share of about n/N.
        start : a guess at θ, to save time.

        Returns
        -------
        An `Estimate` with `theta`, `rows`, `hessian`, and the sandwich `cov` and `se` for `target`.
        """
        indices = self._indices(rows)
        self._usage.samples[next(self._serial_numbers)] = frozen(indices)
        guess = None if start is None else self._beta(start)
        return weighted_fit(self.problem, self.target, indices, weights, offset, inclusion, guess)

    def eta(self, theta: ArrayLike, rows: ArrayLike | None = None) -> np.ndarray:
        """The linear predictor, with the case's offset.

        Parameters
        ----------
        theta : the coefficients.
        rows : row numbers or a mask. By default all rows, which takes one pass.

        Returns
        -------
        One value for each row. For softmax, (K − 1, rows).
        """
        table = self.problem.rows
        if rows is None:
            batch = table.whole(passes=1)
        elif self.paid:  # η needs no y, and `take` would charge for it
            batch = table.whole()[self._indices(rows)]
        else:
            batch = table.take(self._indices(rows))
        return self.problem.model.on(batch).eta(self._beta(theta))

    def gradient(self, theta: ArrayLike) -> np.ndarray:
        """The gradient of the loss summed over all rows, with any ridge. It takes one pass.

        Parameters
        ----------
        theta : the coefficients.

        Returns
        -------
        One value for each coefficient.
        """
        model = self.problem.model
        beta = self._beta(theta)
        self._usage.gradients.add(next(self._serial_numbers))
        return (total_gradient(self.problem, beta) + model.ridge @ beta) @ model.centring

    def once(self, step: Callable[..., T], *arguments: Any) -> T:
        """`step(*arguments)`, worked out once for all the methods of a replication.

        Every method that asks is charged with the rows, passes and labels that the step took.
        Arguments count as the same if they are equal, or for arrays if they are the same object.
        """
        # With the context among the keys, only the cycle collector could free the table.
        given = tuple(x._settings if isinstance(x, Context) else x for x in arguments)
        key = (step, *map(_key, given))
        if key not in self._shared_steps:
            result, usage = self._metered(step, *arguments)
            self._shared_steps[key] = _SharedStep(frozen(result), usage, given)
        shared = self._shared_steps[key]
        self._usage.add(shared.usage)
        return shared.result

    def derive(
        self, *, mixing: float | None = None, keep_gradient: bool | None = None, **pilot_design: Any
    ) -> "Context":
        """A context with other settings, which shares this one's steps and its count of costs.

        `pilot_design` has fields of `PilotDesign`. With no arguments it is a plain copy, through
        which no change can reach this context.
        """
        derived = copy(self)
        if mixing is not None:
            derived.mixing = mixing
        if keep_gradient is not None:
            derived.keep_gradient = keep_gradient
        derived._pilot_design = self._pilot_design._replace(**pilot_design)
        return derived

    def remember(self, draw: Draw) -> Subsample:
        """Keep what a sampler learnt, and give a copy of its subsample that a user may change."""
        if self.paid:  # a pass picked the rows up without their y
            draw = replace(draw, batch=None)
        self._usage.draws[next(self._serial_numbers)] = draw
        return Subsample(**{name: copy(value) for name, value in vars(draw.subsample).items()})

    def recall(self, subsample: Subsample) -> Draw:
        """Check what a sampler returned, and add what was remembered of those rows and weights."""
        subsample = checked(subsample, self.N)
        for draw in reversed(self._usage.draws.values()):
            if matched := draw.matched_to(subsample):
                return matched
        if any(draw.calibration_is_undone_in(subsample) for draw in self._usage.draws.values()):
            subsample = replace(subsample, calibrated_on=None)
        check_scale_of_weights(subsample.weights, self.N)
        return Draw(subsample)

    def shared_needs(self, needs: frozenset[str]) -> frozenset[str]:
        """Widen one sampler's `needs` of the scoring pass to those of all planned samplers."""
        return self._planned if needs <= self._planned else needs

    def masses(self, probabilities: Probabilities) -> str | np.ndarray:
        """The N unscaled probabilities that a user's function gives. A name stays a name."""
        if not callable(probabilities):
            return probabilities
        return self.once(_own_masses, self, probabilities, self.mixing)

    @property
    def _settings(self) -> tuple:
        """The settings that `derive` can change. Contexts share a step only if these agree."""
        return self._pilot_design, self.mixing, self.keep_gradient

    def _metered(self, step: Callable[..., T], *arguments: Any) -> tuple[T, Usage]:
        """`step(*arguments)` and what it used, which is not yet charged to the caller."""
        outer = self._usage
        passes_before = self.problem.rows.passes
        purchases_before = len(self._bought)
        self._usage = usage = Usage()
        try:
            result = step(*arguments)
            usage.passes.update(range(passes_before, self.problem.rows.passes))
            usage.labels.update(enumerate(self._bought[purchases_before:], purchases_before))
            return result, usage
        finally:
            self._usage = outer

    def _beta(self, theta: ArrayLike) -> np.ndarray:
        """A user's θ in the solver's centred coordinates."""
        return self.problem.model.centring @ coefficients("theta", theta, self.problem.model)

    def _indices(self, rows: ArrayLike) -> np.ndarray:
        """Row numbers or a mask, as checked row numbers."""
        indices = np.array(rows)  # a copy, as it is kept
        if indices.dtype == bool and indices.shape == (self.N,):
            return np.flatnonzero(indices)
        if indices.ndim != 1 or indices.dtype.kind not in "iu":
            raise InputError(f"rows must be a 1-D array of row numbers, or a mask of {self.N} rows")
        if len(indices) and not 0 <= indices.min() <= indices.max() < self.N:
            raise InputError(f"rows must lie between 0 and {self.N - 1}")
        return indices


class _SharedStep(NamedTuple):
    result: Any
    usage: Usage
    arguments: tuple  # kept alive, so that no other object gets the id of one of them


def _key(argument: Any) -> Any:
    """The argument itself if it can be hashed, and otherwise its identity."""
    try:
        hash(argument)
    except TypeError:
        return "object", id(argument)
    return argument


def _result_or_error(step: Callable[..., T], *arguments: Any) -> T | FitError:
    """Give a failure as a result, so that it is shared and not worked out again."""
    try:
        return step(*arguments)
    except FitError as error:
        return error.with_traceback(None)


def _as_array(table: Batch) -> np.ndarray:
    """X with a column for each level of a category that is held as codes."""
    return table.X if isinstance(table.X, np.ndarray) else read_only(np.asarray(table.X), float)


def _own_masses(context: Context, function: Callable, mixing: float) -> np.ndarray:
    return checked_masses(np.asarray(function(context), float), context.N, mixing)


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
