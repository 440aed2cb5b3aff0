"""Samplers and metrics, as a config defines them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mvrs_sim.catalogue import METHOD_KEYS
from mvrs_sim.study.config.user_code import NamedCode
from mvrs_sim.study.storage.versions import digest

METRIC_KEYS = ("function", "held_out")


@dataclass(frozen=True, eq=False)
class Method:
    """A sampler, given by its three `parts` or by a `function`.

    `uses` lists which of n and k the result depends on. The grid is not repeated for others.
    """

    name: str
    baseline: str
    uses: tuple[str, ...]
    function: NamedCode | None = None
    parts: Mapping[str, Any] = field(default_factory=dict)

    @property
    def key(self) -> str:
        parts = {name: x.key if isinstance(x, NamedCode) else x for name, x in self.parts.items()}
        return digest(self.name, self.function and self.function.key, parts)

    @property
    def settings(self) -> dict[str, Any]:
        """By the keys of the command line."""
        settings = self.parts if self.function is None else self.function.settings
        return {f"sampler.{self.name}.{key}": value for key, value in settings.items()}

    @property
    def is_users_function(self) -> bool:
        return self.function is not None and not self.function.is_built_in

    def check(self) -> None:
        if self.function is not None:
            self.function.check_call(f"sampler {self.name}", "context, n, k, rng", METHOD_KEYS)
        self.build()

    def build(self) -> Callable[..., Any]:
        from mvrs_sim.sampling.sampler import Sampler

        if self.function is not None:
            return self.function.bound()
        parts = self.parts.items()
        return Sampler(**{name: x.load() if isinstance(x, NamedCode) else x for name, x in parts})


@dataclass(frozen=True, eq=False)
class Metric:
    """A function of (estimate, case). With `held_out`, a real table keeps some rows back for it."""

    name: str
    function: NamedCode
    held_out: bool

    @property
    def key(self) -> str:
        return digest(self.name, self.function.key)

    def check(self) -> None:
        self.function.check_call(f"metric {self.name}", "estimate, case", METRIC_KEYS)
