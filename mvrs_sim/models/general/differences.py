"""The Hessian of a `Model` that gives none, by central differences of its gradient.

No one step suits a parameter of every size, and θ itself does not show the size, as it may be near
0 by chance. So steps are tried until the rows' gradients are straight over one: it is then neither
so long that they bend, nor so short that their change is lost in rounding.
"""

from collections.abc import Callable, Iterator

import numpy as np

SHARE = 1e-5  # of a parameter's size, which is the step that is tried first
GOOD_ERROR = 1e-4  # ends the search
WORST_ERROR = 0.1  # above which the gradient has no derivative that can be trusted
ROUNDING = 1e-12  # of a gradient, with a margin for the digits that working it out loses
STEP_FACTOR = 100.0
MAX_FACTORS = 20  # in each direction


def hessian_by_differences(
    gradients: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray,
    theta: np.ndarray,
    at_theta: np.ndarray,
    steps: dict[int, float],
) -> np.ndarray:
    """Σ w ∂²l/∂θ², with NaN where no step is good enough.

    `gradients` gives the rows' gradients at any θ, and `at_theta` has them at this one. `steps`
    has the step that last served for each parameter, which is tried first, and is updated.
    """
    sizes = _absolute_totals(at_theta)
    columns = []
    for j, axis in enumerate(np.eye(len(theta))):
        least_error = WORST_ERROR
        column = np.full(len(theta), np.nan)
        has_effect = False
        for step in _steps_to_try(theta[j], steps.get(j)):
            up = gradients(theta + step * axis)
            down = gradients(theta - step * axis)
            change = up - down
            has_effect = has_effect or bool((np.abs(change) > 0).any())
            error = _relative_error(change, up + down - 2 * at_theta, sizes)
            if error < least_error:
                least_error = error
                column = weights @ change / (2 * step)
                steps[j] = step
            if error <= GOOD_ERROR:
                break
        columns.append(column if has_effect else np.zeros(len(theta)))
    hessian = np.array(columns)
    return (hessian + hessian.T) / 2


def _steps_to_try(parameter: float, known: float | None) -> Iterator[float]:
    """The likeliest steps, then ever shorter and longer ones. Each can be added exactly."""
    size = abs(parameter)
    middle = SHARE * (size or 1)
    steps = [SHARE * max(size, 1), middle]
    for power in range(1, MAX_FACTORS + 1):
        steps += [middle / STEP_FACTOR**power, middle * STEP_FACTOR**power]
    if known is not None:
        steps.insert(0, known)
    for step in dict.fromkeys(steps):
        exact = (size + step) - size
        if exact > 0:
            yield exact


def _relative_error(change: np.ndarray, bend: np.ndarray, sizes: np.ndarray) -> float:
    """How far a step is from giving the derivative, from the rows' first and second differences.

    Each column is measured against the size of its own gradients, so units do not matter.
    """
    changes = _absolute_totals(change)
    sizes = np.where(sizes + changes == 0, np.inf, sizes + changes)
    total_change = (changes / sizes).sum()
    total_bend = (_absolute_totals(bend) / sizes).sum()
    if total_change < total_bend:  # which is right only at a turning point of all the gradients
        return max((total_change + ROUNDING) / total_bend, total_bend)
    return (total_bend + ROUNDING) / total_change if total_change > 0 else np.inf


def _absolute_totals(values: np.ndarray) -> np.ndarray:
    return np.ones(len(values)) @ np.abs(values)  # far quicker than a sum over the rows
