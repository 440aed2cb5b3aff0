"""The built-in samplers, made from their definitions in conf/sampler/."""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from pkgutil import resolve_name

from mvrs_sim.catalogue import METHOD_KEYS, definitions
from mvrs_sim.contract.traits import traits
from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.sampling.sampler import AnySampler, Sampler


class _BuiltInSamplers(Mapping[str, AnySampler]):
    """The built-in samplers by name. Each is imported only when it is asked for."""

    def __getitem__(self, name: str) -> AnySampler:
        return _built(name)

    def __iter__(self) -> Iterator[str]:
        return iter(definitions("sampler"))

    def __len__(self) -> int:
        return len(definitions("sampler"))


@cache
def _built(name: str) -> AnySampler:
    """A `Sampler` if the definition names its parts, or else its function with its settings."""
    definition = definitions("sampler")[name]
    settings = {key: value for key, value in definition.items() if key not in METHOD_KEYS}
    if "function" not in definition:
        return Sampler(**settings)
    function = resolve_name(definition["function"])
    return partial(function, **settings) if settings else function


SAMPLERS = _BuiltInSamplers()


def sampler_for_fit(sampler: str | AnySampler) -> AnySampler:
    """Look up a name, and refuse a method that gives an estimate of its own and no rows."""
    if callable(sampler):
        name = getattr(sampler, "__name__", "this method")
        found = sampler
    elif isinstance(sampler, str) and sampler in SAMPLERS:
        name = sampler
        found = SAMPLERS[sampler]
    else:
        raise unknown_name("sampler", sampler, names_for_fit())
    if not _gives_rows(found):
        raise InputError(
            f"{name} makes its own estimate, so it runs only in a study, such as "
            "`python -m mvrs_sim case=file ...`. A fit needs a sampler that returns rows"
        )
    return found


def names_for_fit() -> list[str]:
    """The built-in samplers that a fit can run. It imports the code of all of them."""
    return [name for name in SAMPLERS if name == "default" or _suits_fit(SAMPLERS[name])]


def _suits_fit(method: AnySampler) -> bool:
    """Whether a fit can run a method: it must give rows, and need no case's surrogate."""
    return _gives_rows(method) and "surrogate" not in traits(method).needs


def _gives_rows(method: AnySampler) -> bool:
    return traits(method).is_exact or not traits(method).estimates
