"""Models, passes over their rows, and the solvers. family.py is the place to start reading."""

from mvrs_sim.catalogue import MODEL_NAMES
from mvrs_sim.models.loss import Loss
from mvrs_sim.models.losses import get_loss

__all__ = ["MODEL_NAMES", "Loss", "get_loss"]
