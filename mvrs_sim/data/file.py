"""A user's own file or frame as a study's case.

A formula makes X and y of the table, as it does for `fit_formula`, and they are held in memory.
"""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from mvrs_sim.data.dataset import Dataset
from mvrs_sim.errors import InputError
from mvrs_sim.formula.apply import apply_formula, load_whole
from mvrs_sim.formula.levels import listed
from mvrs_sim.io.files import open_source
from mvrs_sim.io.read_options import ReadOptions
from mvrs_sim.models import Loss
from mvrs_sim.models.families import family_of
from mvrs_sim.models.general import Model

LOG = logging.getLogger("mvrs_sim")


def load_dataset(
    path: Any,
    formula: str,
    model: str | Loss | Model,
    tell: Callable[[str], object] = LOG.info,
    coded: bool = False,
    surrogate: str | None = None,
    **read_options: Any,
) -> Dataset:
    """Load the design of a file or frame for a study. `tell` hears how it was read.

    With `coded`, categories stay codes. Otherwise X is an array with a column for each level.
    `surrogate` names a column that predicts y.
    """
    family = family_of(model)
    if surrogate and "offset(" in formula:
        raise InputError("a file's case can have a surrogate or an offset, but not both")
    with open_source(path, ReadOptions(**read_options), formula) as source:
        # The surrogate is read as an offset would be: one more number for each complete row.
        rows, notes = apply_formula(source, formula, family.loss, offset=surrogate)
        data = load_whole(rows, "a study").data
    encoder = rows.encoder
    if data.weight is not None:
        raise InputError("a study takes one trial a row, and not `successes + failures`")
    for note in notes:
        tell(note)
    if encoder.classes and family.loss.response == "binary":
        tell(f"The positive label is {encoder.classes[1]!r}.")
    elif encoder.classes:
        tell(f"Classes are numbered from 0, the reference: {listed(encoder.classes)}.")
    return Dataset(
        data.X if coded and family.has_linear_predictor else np.asfortranarray(data.X),
        data.y,
        encoder.columns,
        offset=None if surrogate else data.offset,
        intercept=encoder.formula.intercept,
        surrogate=data.offset if surrogate else None,
    )
