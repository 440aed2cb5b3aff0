"""The one interface through which the package asks what a model is and what it can do.

Users write a model as a `Loss`, a `Quantile` or a `Model`. Each of those has a *family*, which
answers the same questions in its own way, so that routes, samplers, formulas and results never look
at a model's type. families.py finds the family of a model.

    Family         the model alone: its names, what it supports, and its solver
    BoundModel     the model with the columns of one table, from `Family.bind`
    WeightedRows   the model on some weighted rows, from `BoundModel.on`: gradients and Hessian
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models.likelihood import Likelihood
from mvrs_sim.models.rows import Batch
from mvrs_sim.models.sums import Sums

if TYPE_CHECKING:
    from mvrs_sim.models.newton import Solution
    from mvrs_sim.models.problem import Problem


@dataclass(frozen=True)
class Family(ABC):
    """What a model is and can do. `loss` is the user's `Loss` or `Model`."""

    loss: Any

    # Whether a row's loss depends on x only through η = θ₀ + xᵀθ₁. Such a model can predict, takes
    # an offset and a ridge, and is fitted batch by batch. Any other holds its table in memory.
    has_linear_predictor = False
    takes_several_responses = False  # whether y may have more than one column
    is_smooth = True  # whether the gradient is continuous, as Newton's method needs

    @property
    def name(self) -> str:
        return self.loss.name

    @property
    def is_coupled(self) -> bool:
        """Whether a row's gradient depends on the other rows that are fitted, as in Cox's model."""
        return False

    @property
    def is_survival(self) -> bool:
        """Whether y holds times and then an event, as `Surv` gives them."""
        return False

    @property
    def has_baseline_hazard(self) -> bool:
        """Whether a baseline hazard for each stratum replaces the intercept, as in Cox's model."""
        return False

    @property
    def predicts_class(self) -> bool:
        """Whether a prediction is a class, and not the mean of y."""
        return False

    @property
    def curvature_bound(self) -> float | None:
        """A κ with |l‴| ≤ κ·l″, if one is known. It lets the exact fit end a pass sooner."""
        return None

    @property
    def likelihood(self) -> Likelihood | None:
        """What gives the log-likelihood, the AIC and nonrobust errors, if the model has them."""
        return None

    @property
    @abstractmethod
    def has_classes(self) -> bool:
        """Whether y puts each row in a class, such as that of events or of censored times."""

    @abstractmethod
    def classes_of(self, y: np.ndarray) -> np.ndarray:
        """Each row's class as 0, 1, ..., for a model that `has_classes`."""

    @abstractmethod
    def terms(self, columns: Sequence[str], intercept: bool) -> list[str]:
        """The names of the coefficients, or with softmax those of one class."""

    @abstractmethod
    def bind(self, problem: "Problem") -> "BoundModel":
        """The model with the columns, the penalty and the kind of weights of this problem."""

    @property
    @abstractmethod
    def is_built_in(self) -> bool:
        """Whether the model is the package's own, which needs no `check`."""

    @abstractmethod
    def check(self, model: Any, batch: Batch) -> None:
        """Try the model's derivatives on some rows, and raise an InputError if they are wrong."""

    def hessian(self, rows: Any, beta: np.ndarray) -> np.ndarray:
        """The rows' Hessian without the penalty, or for a loss with a kink what takes its place."""
        return rows.hessian(beta)

    @abstractmethod
    def solve(self, model: Any, rows: Any, guess: np.ndarray | None) -> "Solution":
        """Minimise the loss on rows that are in memory, or raise a FitError."""

    @abstractmethod
    def solve_with_weak_prior(self, model: Any, rows: Any) -> "Solution":
        """As `solve`, for a sample that has no unique fit. The result only serves to aim a draw."""


@dataclass(frozen=True)
class BoundModel(ABC):
    """A model with the columns of one table. It holds all that a pass needs besides the rows.

    The solver works with coefficients β, which a family may choose for the sake of precision. The
    user's are θ = `uncentre` @ β. The objective is Σ w·l + ½ βᵀ`ridge` β.
    """

    family: Family
    names: Sequence[str]
    penalty: float = field(default=0.0, kw_only=True)  # the ridge times the table's total weight
    frequency: bool = field(default=False, kw_only=True)  # whether the rows' own weights are counts

    @property
    def loss(self) -> Any:
        return self.family.loss

    @property
    def has_one_predictor(self) -> bool:
        """Whether each row's gradient is one number times its columns, which the kernels use."""
        return False

    @cached_property
    def uncentre(self) -> Any:
        """The matrix that turns β into θ."""
        return np.eye(len(self.names))

    @cached_property
    def centring(self) -> np.ndarray:
        """The matrix that turns θ into β."""
        return np.linalg.inv(self.uncentre)

    @cached_property
    def ridge(self) -> Any:
        """The penalty's Hessian."""
        return np.zeros((len(self.names), len(self.names)))

    @abstractmethod
    def on(self, batch: Batch, weights: np.ndarray | None = None) -> "WeightedRows":
        """The model on these rows, with these sampling weights."""

    def solve(self, rows: "WeightedRows", guess: np.ndarray | None = None) -> "Solution":
        """Minimise the objective on rows that are in memory, or raise a FitError."""
        return self.family.solve(self, rows, guess)

    def with_reference_sample(self, batch: Batch, weights: np.ndarray) -> Self:
        """For a model such as Cox's, take the risk sets from this weighted sample.

        Other models are unchanged.
        """
        return self

    def survival_curves(self, beta: np.ndarray, sample: "WeightedRows | None") -> Any:
        """For a survival model, what predicts from the fit β of a `sample`, or else of all rows."""
        return None

    def least_noise_ratio(self, ratios: np.ndarray) -> float:
        """The ratio of robust to implied variance below which a coefficient rests on few rows."""
        return ratios.max() / 1000


@dataclass(frozen=True)
class WeightedRows(ABC):
    """A model on some rows: a subsample, or one block of the whole table.

    `weights` say how many rows of the table each row was sampled to stand for. `case_weights` are
    the user's own. They count as a part of a row's loss, and so of its gradient and influence.
    With `frequency`, a row is so many independent observations, and otherwise one.

    Gradients are found in two steps. The *residuals* are the part of them that depends on β, with a
    column for each row: ∂l/∂η if there is a linear predictor, and otherwise the whole gradient.
    All else is linear in the residuals, so they can be rescaled or subtracted first.
    """

    loss: Any
    y: np.ndarray
    weights: np.ndarray | None = field(default=None, kw_only=True)
    case_weights: np.ndarray | None = field(default=None, kw_only=True)
    frequency: bool = field(default=False, kw_only=True)

    @abstractmethod
    def residuals(self, beta: np.ndarray) -> np.ndarray:
        """Each row's residuals at β, with its case weight but no sampling weight."""

    @abstractmethod
    def row_gradients(self, residuals: np.ndarray) -> np.ndarray:
        """Each row's weighted gradient in β, (rows, P)."""

    @abstractmethod
    def gradient(self, residuals: np.ndarray) -> np.ndarray:
        """The sum of `row_gradients`."""

    @abstractmethod
    def meat(self, residuals: np.ndarray, beta: np.ndarray | None = None) -> Any:
        """Σ w l̇l̇ᵀ, the middle of the sandwich.

        A proportion with a frequency stands for zeros and ones. Given β, their spread is counted.
        """

    @abstractmethod
    def hessian(self, beta: np.ndarray) -> Any:
        """Σ w ∂²l/∂β², without the penalty."""

    @abstractmethod
    def sums(self, beta: np.ndarray, with_meat: bool = False) -> Sums:
        """The total loss and its derivatives, without the penalty."""

    @abstractmethod
    def derivatives_along(
        self, directions: np.ndarray, residuals: np.ndarray, beta: np.ndarray | None
    ) -> Iterator[tuple[slice, np.ndarray, Any]]:
        """For blocks of rows, each row's slope and curvature along each row of `directions`.

        Neither has a sampling weight. The curvature is 0 without β, or if it is not known by row.
        """

    def eta(self, beta: np.ndarray) -> np.ndarray:
        """The linear predictor, with any offset."""
        raise no_linear_predictor(self.loss.name)

    @property
    def row_weights(self) -> np.ndarray | None:
        """The sampling weights times the user's own."""
        return self.weights if self.case_weights is None else self._weighted(self.case_weights)

    def _with_case_weights(self, values: np.ndarray | float) -> np.ndarray:
        return np.asarray(values) if self.case_weights is None else values * self.case_weights

    def _weighted(self, values: np.ndarray | float) -> np.ndarray:
        return np.asarray(values) if self.weights is None else values * self.weights


def no_linear_predictor(model_name: str) -> InputError:
    return InputError(f"this needs a model that is a Loss of a linear predictor, not {model_name}")
