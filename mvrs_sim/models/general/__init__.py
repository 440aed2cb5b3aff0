"""Models that are not a loss of one linear predictor. They are fitted in plain NumPy, in memory."""

from mvrs_sim.catalogue import survival_model_name
from mvrs_sim.models.general.model import Model, checked_response
from mvrs_sim.models.general.survival import Cox, Weibull
from mvrs_sim.models.loss import Loss
from mvrs_sim.models.losses import get_loss

__all__ = ["Model", "checked_response", "get_model"]


def get_model(model: str | Loss | Model) -> Loss | Model:
    """Look up any built-in model by name, or accept a user's own."""
    if isinstance(model, str) and (name := survival_model_name(model)):
        return {"cox": Cox, "weibull": Weibull}[name]()
    return model if isinstance(model, Model) else get_loss(model)
