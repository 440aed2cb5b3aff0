"""The samplers and metrics of a study, as its config defines them.

Each has a `key` that identifies its code and settings in the store.

The *store* is the folder of finished replications. A *definition* is the content of a YAML file.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mvrs_sim.catalogue import METHOD_KEYS
from mvrs_sim.errors import InputError
from mvrs_sim.study.config.user_code import NamedCode
from mvrs_sim.study.storage.versions import digest

METRIC_KEYS = ("function", "held_out")
# The arguments of `Sampler`, by which a definition can make a sampler without a `function`.
SAMPLER_PARTS = ("probabilities", "strata", "draw", "pilot", "pooled", "rake", "repair")
# Names that the results use, and that a user's own columns therefore cannot have.
RESERVED_COLUMNS = (
    "case sampler n k refine outliers N n0 target seed cell R failed warned failure warning mse "
    "mse_cv mse_estimated mse_asymptotic coverage rows passes baseline baseline_cell gain control "
    "replication squared_error squared_error_cv theta se repeats median q1 q3 summary"
)
# Columns that came after metrics did. So that older programs keep working, a metric may still have
# such a name, and then takes the column's place.
LATER_COLUMNS = "labels rows_held gradients median_squared_error interval_lower interval_upper"


@dataclass(frozen=True, eq=False)
class Method:
    """A sampler, given by the `parts` of a `Sampler` or by a `function`.

    `uses` lists which of n and k the result depends on. The grid is not repeated for others.
    """

    name: str
    baseline: str
    uses: tuple[str, ...]
    function: NamedCode | None = None
    parts: Mapping[str, Any] = field(default_factory=dict)

    @property
    def key(self) -> str:
        """A hash of the method's name, code and settings."""
        parts = dict(self.parts)
        if self.own_probabilities:
            parts["probabilities"] = self.own_probabilities.key
        return digest(self.name, self.function and self.function.key, parts)

    @property
    def own_probabilities(self) -> NamedCode | None:
        """The user's function of probabilities, if the sampler has one."""
        probabilities = self.parts.get("probabilities")
        return probabilities if isinstance(probabilities, NamedCode) else None

    @property
    def code(self) -> NamedCode | None:
        """The function that the definition names, to which the remaining settings are passed."""
        return self.function or self.own_probabilities

    @property
    def settings(self) -> dict[str, Any]:
        """The values of the method's settings, under names such as "sampler.opt.draw"."""
        settings = dict(self.parts)
        if self.code:
            settings |= self.code.settings
        return {f"sampler.{self.name}.{key}": value for key, value in settings.items()}

    @property
    def is_users_function(self) -> bool:
        """Whether the whole method is a function from outside this package."""
        return self.function is not None and not self.function.is_built_in

    def check(self) -> None:
        """Refuse a function with the wrong arguments, and any setting that it does not take."""
        owner = f"sampler {self.name}"
        if self.function is not None:
            self.function.check_call(owner, "context, n, k, rng", METHOD_KEYS)
        if self.own_probabilities is not None:
            self.own_probabilities.check_call(owner, "context", (*SAMPLER_PARTS, "baseline"))
        self.build()

    def build(self) -> Callable[..., Any]:
        """The method itself: a function of (context, n, k, rng)."""
        from mvrs_sim.sampling.sampler import Sampler

        if self.function is not None:
            return self.function.bound()
        parts = dict(self.parts)
        if self.own_probabilities:
            parts["probabilities"] = self.own_probabilities.bound()
        return Sampler(**parts)


@dataclass(frozen=True, eq=False)
class Metric:
    """A function of (estimate, case). With `held_out`, a real table keeps some rows back for it."""

    name: str
    function: NamedCode
    held_out: bool

    @property
    def key(self) -> str:
        """A hash of the metric's name, code and settings."""
        return digest(self.name, self.function.key)

    def check(self) -> None:
        """Refuse a function with the wrong arguments, and any setting that it does not take."""
        self.function.check_call(f"metric {self.name}", "estimate, case", METRIC_KEYS)


def check_column_name(name: object, what: str) -> None:
    """Refuse a name that could not head a column of the results, and name a figure's file."""
    if not (isinstance(name, str) and name.replace("-", "_").isidentifier()):
        raise InputError(f"the name of {what} may have only letters, digits, _ and -, not {name!r}")
    if name in RESERVED_COLUMNS.split() or name.endswith("_mcse"):
        raise InputError(f"{what} cannot be named {name}, as the results use that name")
