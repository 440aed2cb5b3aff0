"""Maximum-variance-reduction stratified subsampling.

Names load on first use, so that the command lines answer --help without waiting for numba.
"""

from typing import TYPE_CHECKING

from mvrs_sim.errors import FitError, InputError
from mvrs_sim.lazy import lazy_names
from mvrs_sim.moved import serve_old_modules

if TYPE_CHECKING:
    from mvrs_sim.api.condense import condense
    from mvrs_sim.api.fit import fit
    from mvrs_sim.api.fit_formula import fit_formula
    from mvrs_sim.api.labelling import choose_labels, fit_labels
    from mvrs_sim.api.result import Fit
    from mvrs_sim.contract.estimate import Estimate
    from mvrs_sim.contract.subsample import Subsample
    from mvrs_sim.data.dataset import Dataset
    from mvrs_sim.models import Loss
    from mvrs_sim.models.general import Model
    from mvrs_sim.models.general.survival import Cox
    from mvrs_sim.models.losses import Quantile, Tweedie
    from mvrs_sim.sampling.sampler import Sampler
    from mvrs_sim.study import check_sampler, run_study

__version__ = "0.3.0"

__all__ = [
    "Cox",
    "Dataset",
    "Estimate",
    "Fit",
    "FitError",
    "InputError",
    "Loss",
    "Model",
    "Quantile",
    "Sampler",
    "Subsample",
    "Tweedie",
    "check_sampler",
    "choose_labels",
    "condense",
    "fit",
    "fit_formula",
    "fit_labels",
    "run_study",
]

_MODULES = {
    "Cox": "models.general.survival",
    "Dataset": "data.dataset",
    "Estimate": "contract.estimate",
    "Fit": "api.result",
    "Loss": "models",
    "Model": "models.general",
    "Quantile": "models.losses",
    "Sampler": "sampling.sampler",
    "Subsample": "contract.subsample",
    "Tweedie": "models.losses",
    "check_sampler": "study",
    "choose_labels": "api.labelling",
    "condense": "api.condense",
    "fit": "api.fit",
    "fit_formula": "api.fit_formula",
    "fit_labels": "api.labelling",
    "run_study": "study",
}

__getattr__ = lazy_names(__name__, _MODULES)
serve_old_modules()


def __dir__() -> list[str]:
    return __all__
