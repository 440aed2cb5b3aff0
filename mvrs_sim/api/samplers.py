"""The built-in samplers, made from their definitions in conf/sampler/."""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from pkgutil import resolve_name

from mvrs_sim.catalogue import METHOD_KEYS, definitions
from mvrs_sim.sampling.sampler import AnySampler, Sampler


class _BuiltInSamplers(Mapping[str, AnySampler]):
    """A sampler's code is imported only when the sampler is asked for."""

    def __getitem__(self, name: str) -> AnySampler:
        return _made(name)

    def __iter__(self) -> Iterator[str]:
        return iter(definitions("sampler"))

    def __len__(self) -> int:
        return len(definitions("sampler"))


@cache
def _made(name: str) -> AnySampler:
    definition = definitions("sampler")[name]
    settings = {key: value for key, value in definition.items() if key not in METHOD_KEYS}
    if "function" not in definition:
        return Sampler(**settings)
    function = resolve_name(definition["function"])
    return partial(function, **settings) if settings else function


SAMPLERS = _BuiltInSamplers()
