"""A sampler as a config defines it: by its three parts, or by a function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from mvrs_sim.catalogue import METHOD_KEYS
from mvrs_sim.errors import InputError
from mvrs_sim.study.config.user_code import NamedCode
from mvrs_sim.study.storage.versions import digest

# Its function gives a whole fit, where a sampler gives a subsample.
DEFAULT_FIT = "mvrs_sim.methods.default"


@dataclass(frozen=True, eq=False)
class Method:
    """`uses` lists which of n and k the result depends on. The grid is not repeated for others."""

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
    def is_default(self) -> bool:
        return self.function is not None and self.function.source == DEFAULT_FIT

    @property
    def is_users_function(self) -> bool:
        return self.function is not None and not self.function.source.startswith("mvrs_sim.")

    def sizes(self, n: int, k: int, N: int) -> tuple[int, int]:
        """The rows and the strata that this sampler really takes at a point of the grid."""
        rows = n if "n" in self.uses else 0 if self.is_default else N
        if self.parts.get("strata") == "probability":
            return rows, rows
        return rows, k if "k" in self.uses else 1

    def check(self) -> None:
        if self.function is not None:
            positional = list(self.function.parameters())[:4]
            self.function.check_settings(f"sampler {self.name}", positional, METHOD_KEYS)
            if not self.function.accepts(4):
                raise InputError(f"sampler {self.name} must take (context, n, k, rng)")
        self.build()

    def build(self) -> Callable[..., Any]:
        from mvrs_sim.sampling.sampler import Sampler

        if self.function is None:
            parts = self.parts.items()
            return Sampler(
                **{name: x.load() if isinstance(x, NamedCode) else x for name, x in parts}
            )
        function = self.function.load()
        return partial(function, **self.function.settings) if self.function.settings else function
