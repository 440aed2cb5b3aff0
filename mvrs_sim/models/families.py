"""Finding the family of a model, which answers the package's questions about it."""

from mvrs_sim.models.family import Family
from mvrs_sim.models.general import Model, get_model
from mvrs_sim.models.general.family import ModelFamily
from mvrs_sim.models.loss import Loss
from mvrs_sim.models.loss_family import LossFamily
from mvrs_sim.models.losses import Quantile
from mvrs_sim.models.quantile.family import QuantileFamily


def family_of(model: str | Loss | Model) -> Family:
    """The family of a user's model, or of the built-in one with this name."""
    loss = get_model(model)
    if isinstance(loss, Model):
        return ModelFamily(loss)
    if isinstance(loss, Quantile):
        return QuantileFamily(loss)
    return LossFamily(loss)
