"""Models of any smooth form: a user's own `Model`, and Cox's and Weibull's. They fit in memory.

model.py is the class, objective.py puts it on a table, and family.py answers for it. solver.py fits
a sample, and exact.py all rows. survival.py has the two built-in models, and risk_sets.py has the
sums of Cox's.
"""

from mvrs_sim.catalogue import survival_model_name
from mvrs_sim.models.general.model import Model, checked_response
from mvrs_sim.models.general.survival import Cox, Weibull
from mvrs_sim.models.loss import Loss
from mvrs_sim.models.losses import get_loss

__all__ = ["Model", "checked_response", "get_model"]


def get_model(model: str | Loss | Model) -> Loss | Model:
    """Look up any built-in model by name, or accept a user's own."""
    if isinstance(model, Model):
        return model
    name = survival_model_name(model) if isinstance(model, str) else None
    if name:
        return {"cox": Cox, "weibull": Weibull}[name]()
    return get_loss(model)
