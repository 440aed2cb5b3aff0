"""Three ways to correct MVRS-O with the full gradient: ours, Newton steps and calibration.

All start from the same subsample, pooled with its pilot, and use the scoring pass's gradient and
then one further pass. Figures are MSEs against the full fit, at n0 = 500 and n = 1000.
"""

from dataclasses import replace

import numpy as np
from tables import print_table

from mvrs_sim.api.samplers import SAMPLERS
from mvrs_sim.contract.context import Context
from mvrs_sim.contract.draw import Anchor
from mvrs_sim.data import simulated
from mvrs_sim.inference.exact import full_fit
from mvrs_sim.inference.refine import corrected, prepare
from mvrs_sim.models.newton import minimise, objective_on
from mvrs_sim.models.passes import total_gradient
from mvrs_sim.models.problem import Problem

N, R = 100_000, 100


def difference(model, weighted_loss, anchor):
    return corrected(model, weighted_loss, anchor, anchor.beta).beta


def newton(model, weighted_loss, anchor):
    hessian = weighted_loss.sums(anchor.beta).hessian + model.ridge
    return anchor.beta - np.linalg.solve(hessian, anchor.gradient + model.ridge @ anchor.beta)


def calibration(model, weighted_loss, anchor):
    """Linear calibration to N and the gradient. Negative weights become 0, to keep it convex."""
    weights = weighted_loss.weights
    z = np.column_stack(
        [np.ones(len(weights)), weighted_loss.Z.scaled(weighted_loss.residuals(anchor.beta))]
    )
    gap = np.append(N, anchor.gradient) - weights @ z
    factors = 1 + z @ np.linalg.lstsq((z.T * weights) @ z, gap)[0]
    calibrated = replace(weighted_loss, weights=weights * np.maximum(factors, 0))
    return minimise(objective_on(model, calibrated), anchor.beta).beta


def row(name, data, loss):
    problem = Problem.from_arrays(data.X, data.y, loss)
    model, exact, errors = problem.model, full_fit(problem).theta, np.empty((R, 3))
    for r in range(R):
        rng = np.random.default_rng([1, r])
        context = Context(problem, 500, rng, keep_gradient=True)
        draw = prepare(context, SAMPLERS["mvrs_o"](context, 1000, 10, rng))
        weighted_loss = model.on(draw.batch, draw.subsample.weights)
        for column, method in enumerate((difference, newton, calibration)):
            beta = method(model, weighted_loss, draw.anchor)
            beta = method(model, weighted_loss, Anchor(beta, total_gradient(problem, beta)))
            errors[r, column] = np.sum((model.uncentre @ beta - exact) ** 2)
    return name, *(f"{e.mean():.2g} ± {e.std() / np.sqrt(R):.1g}" for e in errors.T)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    cases = [
        ("Case 1", simulated.normal(N, rng), "logistic"),
        ("Case 2", simulated.normal(N, rng, mean=1.5), "logistic"),
        ("Case 3", simulated.normal(N, rng, unequal=True), "logistic"),
        ("Boundary 1", simulated.svm(N, rng, boundary=1), "svm"),
    ]
    print_table(["MSE", "Difference", "Newton", "Calibration"], (row(*case) for case in cases))
