"""`Estimate`: coefficients and their uncertainty, as every fit and every method gives them.

Standard errors refer to a *target*: "full" for the fit of all rows, or "population" for the true θ.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mvrs_sim.contract.covariance import Covariance
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.variance import FittedSample


@dataclass(frozen=True)
class Estimate:
    """What a method returns if it does its own estimation, and what `context.fit` returns.

    Parameters
    ----------
    theta : the coefficients, intercept first. With softmax, one class after another.
    se : their standard errors about `context.target`. Without them a study reports no coverage.
    rows : how many rows were fitted, any pilot included. A study itself counts the rows of
        `context.fit` and `context.pilot`, so only a method with its own solver need say.
    passes : how often all rows were read. By default the study counts what it can see.
    cov : the covariance of `theta`, which may be given in the place of `se`.
    hessian : that of the weighted loss at `theta`. `context.fit` gives it, and studies ignore it.
    interval : the lower and the upper ends of the method's own 95% intervals, one of each for
        every coefficient. Without it a study uses `theta` ± 1.96 `se`.
    extra : any further numbers by name, such as a chosen penalty. Each becomes a column of a
        study's results.
    subsample : the rows that were fitted and their weights, for a study's metrics to see.

    Examples
    --------
    >>> import mvrs_sim, numpy as np
    >>> mvrs_sim.Estimate(np.array([0.1, 0.2]), cov=np.diag([0.04, 0.09])).se
    array([0.2, 0.3])
    """

    theta: np.ndarray
    se: np.ndarray | None = None
    rows: int | None = None
    _: KW_ONLY
    passes: int | None = None
    cov: np.ndarray | None = field(default=None, repr=False)
    hessian: np.ndarray | None = field(default=None, repr=False)
    interval: tuple[ArrayLike, ArrayLike] | None = None
    extra: Mapping[str, float] = field(default_factory=dict)
    subsample: Subsample | None = field(default=None, repr=False)
    # The rest is what the package's own fits know besides.
    covariance: Covariance | None = field(default=None, repr=False)
    sample: FittedSample | None = field(default=None, repr=False)  # if θ rests on `subsample`

    def __post_init__(self) -> None:
        """Take the standard errors from the covariance if only that was given."""
        if self.se is None and self.cov is not None:
            object.__setattr__(self, "se", np.sqrt(np.diag(self.cov)))

    @classmethod
    def _of(cls, covariance: Covariance, target: str, **known: Any) -> "Estimate":
        """The estimate of a solved fit, with errors about `target`. `known` are other fields."""
        theta = covariance.model.uncentre @ covariance.solution.beta
        cov = covariance.about(target)
        se = np.sqrt(np.maximum(cov.diagonal(), 0))
        return cls(theta, se, cov=cov, covariance=covariance, **known)

    @classmethod
    def _of_sample(cls, sample: FittedSample, target: str) -> "Estimate":
        """The estimate of a fitted subsample."""
        covariance = Covariance(sample.model, sample.solution, sample.meat, sample.variance)
        return cls._of(covariance, target, subsample=sample.subsample, sample=sample)

    def _about(self, target: str) -> "Estimate":
        """The same fit, with errors about another target."""
        assert self.covariance is not None
        return self._of(self.covariance, target, rows=self.rows, passes=self.passes)

    @property
    def cov_full(self) -> Any:
        """The covariance about the fit of all rows, if the package made this estimate."""
        return self.covariance and self.covariance.about("full")

    @property
    def cov_population(self) -> Any:
        """The covariance about the true θ, if the package made this estimate."""
        return self.covariance and self.covariance.about("population")
