"""The built-in metrics, each written as a user would write one."""

from typing import TYPE_CHECKING

import numpy as np

from mvrs_sim.errors import InputError

if TYPE_CHECKING:
    from mvrs_sim.methods.interface import Estimate
    from mvrs_sim.study.case_data import CaseData


def mahalanobis(estimate: "Estimate", case: "CaseData") -> float:
    """(θ̂ − θ)ᵀH(θ̂ − θ). Unlike the squared error, it does not depend on the columns' units."""
    error = estimate.theta - case.reference
    return float(error @ case.hessian @ error)


def excess_loss(estimate: "Estimate", case: "CaseData") -> float:
    """The mean loss on held-out rows, less that of the full fit. The ridge is left out of both."""
    return case.held_out_loss(estimate.theta) - case.full_fit_loss


def accuracy(estimate: "Estimate", case: "CaseData") -> float:
    """The share of held-out rows whose likeliest class is the true one."""
    if case.loss.response == "numeric":
        raise InputError(f"accuracy needs classes, which the {case.loss.name} model does not have")
    eta = np.atleast_2d(case.held_out_eta(estimate.theta))
    likeliest = np.where(eta.max(axis=0) > 0, eta.argmax(axis=0) + 1, 0)  # Class 0 has η = 0.
    return float(np.mean(likeliest == case.held_out.y))
