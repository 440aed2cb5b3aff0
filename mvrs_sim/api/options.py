"""A caller's sampling options, checked and completed for one problem.

They end up in three places: the sampler, the `Request` with its sizes, and the sampler's `Context`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mvrs_sim.api.samplers import sampler_for_fit
from mvrs_sim.contract.context import Context, Probabilities
from mvrs_sim.contract.traits import traits
from mvrs_sim.errors import InputError, mixing_share, sample_size, unknown_name, whole_number
from mvrs_sim.inference.routes import Request
from mvrs_sim.models import Loss
from mvrs_sim.models.general import Model
from mvrs_sim.models.problem import Problem
from mvrs_sim.sampling.sampler import AnySampler, Sampler
from mvrs_sim.sampling.scores import KEYS

Focus = int | str | Sequence[int | str]
Seed = int | np.random.Generator | None

DEFAULT_K = 10
MIXING = 0.3  # for a sample that starts the exact fit, which needs some rows of every kind


def default_sizes(N: int, n_coefficients: int) -> tuple[int, int]:
    """(n0, n) at which one or two further passes leave little error. Capped, to bound memory."""
    n0 = max(2000, 60 * n_coefficients, min(N // 500, 10_000))
    n = max(10_000, 200 * n_coefficients, min(N // 150, 30_000))
    return min(n0, N), min(n, N)


def make_request(
    problem: Problem, sampler: AnySampler, n: int | None, k: int | None, refine: int | str
) -> Request:
    """Check n, k and refine, and fill in their defaults."""
    N = problem.N
    P = problem.n_coefficients
    if P == 0:
        raise InputError("the model has no coefficients")
    if N < P and not problem.model.penalty and isinstance(problem.example_rows.X, np.ndarray):
        raise InputError(f"{N} rows cannot determine {P} coefficients")
    if isinstance(refine, str) and refine != "auto":
        raise InputError(f'refine must be "auto" or a number of passes, not {refine!r}')
    size = default_sizes(N, P)[1] if n is None else sample_size("n", n, P, N, "this table")
    strata = min(DEFAULT_K, size) if k is None else whole_number("k", k)
    if strata > size:
        raise InputError(f"k = {strata} strata need n of at least {strata}, not {size}")
    passes: Any = "auto" if refine == "auto" else whole_number("refine", refine, minimum=0)
    return Request(sampler, size, strata, passes, chose_n=n is not None)


def make_context(
    problem: Problem,
    request: Request,
    n0: int | None,
    mixing: float | None,
    focus: Focus | None,
    rng: np.random.Generator,
) -> Context:
    """Check n0, mixing and focus, and fill in their defaults. `rng` is the pilot's."""
    N = problem.N
    P = problem.n_coefficients
    sampler = request.sampler
    can_focus = isinstance(sampler, Sampler) and sampler.needs & {KEYS, "optimal"}
    if focus is not None and not can_focus:
        raise InputError(
            "focus needs a sampler with strata or optimal probabilities, as mvrs_o has"
        )
    return Context(
        problem,
        default_sizes(N, P)[0] if n0 is None else sample_size("n0", n0, P, N, "this table"),
        rng,
        choose_mixing(mixing, request.refine, problem.loss),
        keep_gradient=request.refine not in (0, "auto"),
        focus=None if focus is None else _coefficient_numbers(focus, problem),
        repair=True,
        target="population",
    )


class ChosenSampler(NamedTuple):
    """The sampler that a fit will run."""

    label: str  # its name in the result
    sampler: AnySampler

    @property
    def is_exact(self) -> bool:
        return traits(self.sampler).is_exact

    @property
    def needs_whole_table(self) -> bool:
        """Whether the sampler reads X itself, as IBOSS and a user's own functions do."""
        if isinstance(self.sampler, Sampler):
            return callable(self.sampler.probabilities)
        return not self.is_exact


def choose_sampler(
    sampler: str | AnySampler | None = None,
    *,
    n: int | None = None,
    k: int | None = None,
    n0: int | None = None,
    refine: int | str = "auto",
    probabilities: Probabilities | None = None,
    draw: str | None = None,
    mixing: float | None = None,
    focus: Focus | None = None,
    **other_options: object,
) -> ChosenSampler:
    """The sampler that a fit's options name or imply, with any probabilities or draw swapped in."""
    if sampler is None or sampler == "default":
        if refine != "auto" or k is not None or focus is not None:
            sampler = "mvrs_o"
        elif any(option is not None for option in (n, n0, probabilities, draw, mixing)):
            sampler = "balanced"
        else:
            sampler = "full"
    label = sampler if isinstance(sampler, str) else getattr(sampler, "__name__", repr(sampler))
    found = sampler_for_fit(sampler)
    if probabilities is None and draw is None:
        return ChosenSampler(label, found)
    if not isinstance(found, Sampler):
        raise InputError("this sampler takes neither `probabilities` nor `draw`")
    changed = replace(
        found, probabilities=probabilities or found.probabilities, draw=draw or found.draw
    )
    return ChosenSampler(label, changed)


def random_streams(seed: Seed) -> list[np.random.Generator]:
    """Two generators, for the pilot and the draw, so that one seed gives one pilot."""
    if seed is not None and not isinstance(seed, np.random.Generator):
        seed = whole_number("seed", seed, minimum=0)
    return np.random.default_rng(seed).spawn(2)


def check_ridge(ridge: float | None) -> None:
    if ridge is not None and not (isinstance(ridge, Real) and 0 <= ridge < np.inf):
        raise InputError(f"ridge must be a number of at least 0, not {ridge!r}")


def choose_mixing(value: float | None, refine: int | str, loss: Loss | Model) -> float:
    """The share of uniform probability: the caller's `value`, or else the default."""
    if value is not None:
        return mixing_share("mixing", value)
    return MIXING if refine == "auto" else loss.mixing


def _coefficient_numbers(focus: Focus, problem: Problem) -> np.ndarray:
    """Resolve positions and names in `params`. With softmax, a term stands for all its classes."""
    terms = problem.terms
    numbers: set[int] = set()
    is_several = isinstance(focus, Iterable) and not isinstance(focus, str)
    items: Any = focus if is_several else [focus]
    for item in items:
        if not isinstance(item, str):
            term = whole_number("focus", item, 0)
        elif item in terms:
            term = terms.index(item)
        else:
            raise unknown_name("coefficient in focus", item, terms)
        if term >= len(terms):
            raise InputError(f"focus = {term}, but the last coefficient is {len(terms) - 1}")
        numbers.update(range(term, problem.n_coefficients, len(terms)))
    if not numbers:
        raise InputError("focus names no coefficient")
    return np.array(sorted(numbers))
