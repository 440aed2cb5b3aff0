"""What a method says of itself, so that it can be refused before any work.

A *method* is a function of (context, n, k, rng). It returns either a `Subsample`, which is then
fitted for it, or its own `Estimate`.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.models import Loss
from mvrs_sim.models.families import family_of
from mvrs_sim.models.general import Model

AnyMethod = Callable[..., Any]
M = TypeVar("M", bound=AnyMethod)
NEEDS = ("y", "surrogate", "predictor")


class Traits(NamedTuple):
    """`declare` explains all but the last, which marks the sampler that takes every row."""

    models: tuple[str, ...] = ()
    reads: Literal["sample", "gradient", "all"] = "sample"
    estimates: bool = False
    takes_ridge: bool = True
    needs: tuple[str, ...] = ()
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
    needs : any of "y" if it reads the y of every row, which rules out paid labels; "surrogate";
        and "predictor" if the model must have a linear predictor, which a `Model` does not.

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
    for key in known.keys() & {"models", "needs"}:
        known[key] = (known[key],) if isinstance(known[key], str) else tuple(known[key])
    declared = Traits(**known)
    for need in set(declared.needs) - set(NEEDS):
        raise unknown_name("need", need, NEEDS)

    def attach(method: Any) -> Any:
        method.traits = declared
        return method

    return attach


def traits(method: AnyMethod) -> Traits:
    return getattr(getattr(method, "func", method), "traits", Traits())


def check_suits(
    name: str,
    method: AnyMethod,
    loss: Loss | Model,
    ridge: float | None = None,
    *,
    paid: bool = False,
    has_surrogate: bool = False,
) -> None:
    declared = traits(method)
    if declared.models and loss.name not in declared.models:
        raise InputError(f"{name} is for the {' or '.join(declared.models)} model, not {loss.name}")
    if ridge and not declared.takes_ridge:
        raise InputError(f"{name} is for a model with no ridge, not ridge = {ridge}")
    if "predictor" in declared.needs and not family_of(loss).has_linear_predictor:
        raise InputError(f"{name} needs a linear predictor, which model {loss.name} does not have")
    if paid and ("y" in declared.needs or declared.reads != "sample"):
        raise InputError(f"{name} needs the y of every row, but labels are paid for")
    if "surrogate" in declared.needs and not has_surrogate:
        raise InputError(f"{name} is for a study's case that has a surrogate for y")
