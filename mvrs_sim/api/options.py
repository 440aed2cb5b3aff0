"""A caller's sampling options, checked and completed for one problem."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Literal

import numpy as np

from mvrs_sim.api.samplers import sampler_for_fit
from mvrs_sim.errors import InputError, mixing_share, sample_size, unknown_name, whole_number
from mvrs_sim.inference.default import MIXING, default_sizes
from mvrs_sim.inference.exact import can_eliminate, full, has_cheap_hessian
from mvrs_sim.inference.refine import check_refinable
from mvrs_sim.models import Loss
from mvrs_sim.models.losses import Quantile
from mvrs_sim.models.problem import Problem
from mvrs_sim.sampling.context import Probabilities
from mvrs_sim.sampling.sampler import AnySampler, Sampler
from mvrs_sim.sampling.scores import KEYS

Focus = int | str | Sequence[int | str]
Seed = int | np.random.Generator | None

DEFAULT_K = 10
MAX_SPELT_OUT = 5000  # coefficients of a coded table for which a P × P Hessian is formed


@dataclass(frozen=True)
class Plan:
    sampler: AnySampler
    n: int
    k: int
    n0: int
    refine: int | Literal["auto"]
    mixing: float
    focus: np.ndarray | None
    chosen: bool
    notes: tuple[str, ...] = ()


def make_plan(
    problem: Problem,
    sampler: AnySampler,
    n: int | None,
    k: int | None,
    n0: int | None,
    refine: int | str,
    mixing: float | None,
    focus: Focus | None,
    chosen: bool,
) -> Plan:
    """`chosen` says whether the caller set anything about sampling. If not, cost decides."""
    N, P = problem.N, problem.n_coefficients
    if P == 0:
        raise InputError("the model has no coefficients")
    if N < P and not problem.model.penalty and isinstance(problem.glimpse.X, np.ndarray):
        raise InputError(f"{N} rows cannot determine {P} coefficients")
    if isinstance(refine, str) and refine != "auto":
        raise InputError(f'refine must be "auto" or a number of passes, not {refine!r}')
    default_n0, default_n = default_sizes(N, P)
    size = min(default_n, N) if n is None else sample_size("n", n, P, N, "this table")
    plan = Plan(
        sampler,
        size,
        min(DEFAULT_K, size) if k is None else whole_number("k", k),
        min(default_n0, N) if n0 is None else sample_size("n0", n0, P, N, "this table"),
        "auto" if refine == "auto" else whole_number("refine", refine, minimum=0),
        choose_mixing(mixing, refine, problem.loss),
        None if focus is None else _coefficient_numbers(focus, problem),
        chosen,
    )
    aims = isinstance(sampler, Sampler) and sampler.needs & {KEYS, "optimal"}
    if focus is not None and not aims:
        raise InputError(
            "focus needs a sampler with strata or optimal probabilities, as mvrs_o has"
        )
    if plan.k > plan.n:
        raise InputError(f"k = {plan.k} strata need n of at least {plan.k}, not {plan.n}")
    is_small = refine == "auto" and n is None and plan.n0 + plan.n > N / 4
    if sampler is not full and refine not in (0, "auto"):
        check_refinable(problem.loss)
    if sampler is not full and refine == "auto" and isinstance(problem.loss, Quantile):
        note = "A quantile cannot be refined from a subsample, so all rows were fitted."
        plan = replace(plan, sampler=full, notes=(note,) if chosen else ())
    elif sampler is not full and is_small and not can_eliminate(problem):
        note = "The table is too small for subsampling to pay, so all rows were fitted."
        plan = replace(plan, sampler=full, notes=(note,))
    elif not chosen and (has_cheap_hessian(problem) or can_eliminate(problem)):
        note = "Exact passes are cheap for this table, so all rows were fitted."
        plan = replace(plan, sampler=full, notes=(note,))
    is_spelt_out = not (plan.sampler is full and can_eliminate(problem))
    if P > MAX_SPELT_OUT and is_spelt_out and not isinstance(problem.glimpse.X, np.ndarray):
        raise InputError(
            f"{P:,} coefficients are more than the {MAX_SPELT_OUT:,} that can be fitted. Only a "
            'formula may have one larger category, with the default or sampler="full", and not '
            "for softmax"
        )
    return plan


def choose_sampler(
    sampler: str | AnySampler, probabilities: Probabilities | None, draw: str | None
) -> AnySampler:
    """Look up a sampler, and swap in other probabilities or another way to draw."""
    sampler = sampler_for_fit(sampler)
    if probabilities is None and draw is None:
        return sampler
    if not isinstance(sampler, Sampler):
        raise InputError("this sampler takes neither `probabilities` nor `draw`")
    return Sampler(probabilities or sampler.probabilities, sampler.strata, draw or sampler.draw)


def random_streams(seed: Seed) -> list[np.random.Generator]:
    """One for the pilot and one for the draw, so that samplers with one seed share a pilot."""
    if seed is not None and not isinstance(seed, np.random.Generator):
        seed = whole_number("seed", seed, minimum=0)
    return np.random.default_rng(seed).spawn(2)


def check_ridge(ridge: float | None) -> None:
    if ridge is not None and not (isinstance(ridge, Real) and 0 <= ridge < np.inf):
        raise InputError(f"ridge must be a number of at least 0, not {ridge!r}")


def choose_mixing(value: float | None, refine: int | str, loss: Loss) -> float:
    if value is not None:
        return mixing_share("mixing", value)
    return MIXING if refine == "auto" else loss.mixing


def _coefficient_numbers(focus: Focus, problem: Problem) -> np.ndarray:
    """Resolve positions and names in `params`. With softmax, a term stands for all its classes."""
    terms = problem.terms
    numbers: set[int] = set()
    for item in focus if isinstance(focus, Iterable) and not isinstance(focus, str) else [focus]:
        if isinstance(item, str) and item not in terms:
            raise unknown_name("coefficient in focus", item, terms)
        term = terms.index(item) if isinstance(item, str) else whole_number("focus", item, 0)
        if term >= len(terms):
            raise InputError(f"focus = {term}, but the last coefficient is {len(terms) - 1}")
        numbers.update(range(term, problem.n_coefficients, len(terms)))
    if not numbers:
        raise InputError("focus names no coefficient")
    return np.array(sorted(numbers))
