"""What a method says of itself, so that it can be refused before any work.

A *method* is a function of (context, n, k, rng). It returns either a `Subsample`, which is then
fitted for it, or its own `Estimate`.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

from mvrs_sim.errors import InputError
from mvrs_sim.models import Loss

AnyMethod = Callable[..., Any]
M = TypeVar("M", bound=AnyMethod)


class Traits(NamedTuple):
    """`declare` explains all but the last, which marks the sampler that takes every row."""

    models: tuple[str, ...] = ()
    reads: Literal["sample", "gradient", "all"] = "sample"
    estimates: bool = False
    takes_ridge: bool = True
    is_exact: bool = False


def declare(**known: Any) -> Callable[[M], M]:
    """Say what a method suits, so that a study can refuse it before any work.

    Parameters
    ----------
    models : the names of the models that it is for. By default, all.
    reads : "sample" if only sampled rows enter the estimate, "gradient" if the gradient of all
        rows does too, and "all" if every row is fitted.
    estimates : True if it returns an `Estimate`, which cannot be refined.
    takes_ridge : False if it is valid only without a penalty.

    Returns
    -------
    A decorator, which gives back the same function.

    Examples
    --------
    >>> @declare(models=["logistic"], estimates=True)
    ... def first_rows(context, n, k, rng):
    ...     return context.fit(np.arange(n))
    >>> traits(first_rows).models
    ('logistic',)
    """
    models = known.pop("models", ())
    declared = Traits((models,) if isinstance(models, str) else tuple(models), **known)

    def attach(method: Any) -> Any:
        method.traits = declared
        return method

    return attach


def traits(method: AnyMethod) -> Traits:
    return getattr(getattr(method, "func", method), "traits", Traits())


def check_suits(name: str, method: AnyMethod, loss: Loss, ridge: float | None = None) -> None:
    declared = traits(method)
    if declared.models and loss.name not in declared.models:
        raise InputError(f"{name} is for the {' or '.join(declared.models)} model, not {loss.name}")
    if ridge and not declared.takes_ridge:
        raise InputError(f"{name} is for a model with no ridge, not ridge = {ridge}")
