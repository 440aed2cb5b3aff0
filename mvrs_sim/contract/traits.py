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
NEEDS = ("y", "surrogate", "predictor", "classes")


class Traits(NamedTuple):
    """What a method has declared. `is_exact` marks the sampler that takes every row."""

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
    reads : what it learns from all rows. That is "sample" for only what it needs to draw,
        "gradient" for their total gradient at one θ too, and "all" for anything more.
    estimates : True if it returns an `Estimate`, which cannot be refined.
    takes_ridge : False if it is valid only without a penalty.
    needs : any of "y" if it reads the y of every row, which rules out paid labels; "surrogate";
        "predictor" if the model must be a `Loss`; and "classes" if y must have classes or events.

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
        names = known[key]
        known[key] = (names,) if isinstance(names, str) else tuple(names)
    declared = Traits(**known)
    for need in set(declared.needs) - set(NEEDS):
        raise unknown_name("need", need, NEEDS)

    def attach(method: Any) -> Any:
        method.traits = declared
        return method

    return attach


def traits(method: AnyMethod) -> Traits:
    """What a method declared, also if `functools.partial` has given it settings."""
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
    """Raise an InputError if a method's declaration rules out this model or this kind of case."""
    declared = traits(method)
    family = family_of(loss)
    if declared.models and loss.name not in declared.models:
        raise InputError(f"{name} is for the {' or '.join(declared.models)} model, not {loss.name}")
    if ridge and not declared.takes_ridge:
        raise InputError(f"{name} is for a model with no ridge, not ridge = {ridge}")
    if "predictor" in declared.needs and not family.has_linear_predictor:
        raise InputError(f"{name} needs a Loss of a linear predictor, not model {loss.name}")
    if "classes" in declared.needs and not family.has_classes:
        raise InputError(
            f"{name} draws its pilot by class, but the y of model {loss.name} has no classes or "
            "events, so the pilot would be a uniform one. Use the sampler with that pilot"
        )
    if paid and ("y" in declared.needs or declared.reads != "sample"):
        raise InputError(f"{name} needs the y of every row, but labels are paid for")
    if "surrogate" in declared.needs and not has_surrogate:
        raise InputError(f"{name} is for a study's case that has a surrogate for y")
