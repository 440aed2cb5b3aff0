"""How the package asks what a `Model` is and can do. models/family.py describes each question."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models.family import Family
from mvrs_sim.models.general import survival
from mvrs_sim.models.general.check import check_model
from mvrs_sim.models.general.event_times import FollowUp
from mvrs_sim.models.general.model import Model, parameter_names
from mvrs_sim.models.general.objective import GeneralRegression, WeightedModel
from mvrs_sim.models.general.solver import solve_general, solve_with_weak_prior
from mvrs_sim.models.general.survival_regression import (
    SurvivalLikelihood,
    SurvivalRegression,
    centre_of,
)
from mvrs_sim.models.likelihood import Likelihood
from mvrs_sim.models.newton import Solution
from mvrs_sim.models.rows import Batch

if TYPE_CHECKING:
    from mvrs_sim.models.problem import Problem


@dataclass(frozen=True)
class ModelFamily(Family):
    """The family of a loss of any smooth form: a user's `Model`, or Cox's or Weibull's."""

    loss: Model

    takes_several_responses = True

    @property
    def is_coupled(self) -> bool:
        return self.loss.coupled

    @property
    def is_survival(self) -> bool:
        return isinstance(self.loss, survival.SurvivalModel)

    @property
    def has_baseline_hazard(self) -> bool:
        return isinstance(self.loss, survival.Cox)

    @property
    def likelihood(self) -> Likelihood | None:
        return SurvivalLikelihood() if self.is_survival else None

    @property
    def has_classes(self) -> bool:
        return self.is_survival

    def classes_of(self, y: np.ndarray) -> np.ndarray:
        """1 for an event, and 0 for a censored time."""
        return FollowUp.of(y).event.astype(int)

    def terms(self, columns: Sequence[str], intercept: bool) -> list[str]:
        return parameter_names(self.loss, columns)

    def bind(self, problem: "Problem") -> GeneralRegression:
        """The model with the problem's table, which must be in memory."""
        table = problem.rows.whole()
        if problem.ridge or table.offset is not None:
            raise InputError(f"model {self.name} takes neither a ridge nor an offset")
        if not problem.intercept and "Intercept" in problem.names:
            raise InputError(f"model {self.name} always has an intercept")
        if not self.is_survival:
            return GeneralRegression(self, problem.names, table, frequency=problem.frequency)
        columns = problem.rows.columns
        return SurvivalRegression(
            self,
            problem.names,
            table,
            columns,
            centre_of(table.X),
            dropped=np.zeros(len(columns), bool),
            frequency=problem.frequency,
        )

    @property
    def is_built_in(self) -> bool:
        return type(self.loss).__module__ == survival.__name__

    def check(self, model: GeneralRegression, batch: Batch) -> None:
        check_model(model, batch)

    def solve(
        self, model: GeneralRegression, rows: WeightedModel, guess: np.ndarray | None
    ) -> Solution:
        return solve_general(model, rows, guess)

    def solve_with_weak_prior(self, model: GeneralRegression, rows: WeightedModel) -> Solution:
        return solve_with_weak_prior(model, rows)
