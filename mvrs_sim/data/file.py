"""A user's own file as a case."""

import logging
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from mvrs_sim.data.dataset import Dataset
from mvrs_sim.errors import InputError
from mvrs_sim.formula.apply import apply_formula, listed, load_whole
from mvrs_sim.io.files import open_source
from mvrs_sim.io.read_options import ReadOptions
from mvrs_sim.models import Loss, get_loss

LOG = logging.getLogger("mvrs_sim")


def load_dataset(
    path: str | os.PathLike,
    formula: str,
    model: str | Loss,
    tell: Callable[[str], object] = LOG.info,
    coded: bool = False,
    **read_options: Any,
) -> Dataset:
    """Load a file's design into memory for a study. `tell` hears how the file was read.

    With `coded`, categories stay codes. Otherwise X is an array with a column for each level.
    """
    loss = get_loss(model)
    with open_source(path, ReadOptions(**read_options), formula) as source:
        rows, notes = apply_formula(source, formula, loss)
        data, encoder = load_whole(rows, "a study").data, rows.encoder
    if data.weight is not None:
        raise InputError("a study takes one trial a row, and not `successes + failures`")
    for note in notes:
        tell(note)
    if encoder.classes and loss.response == "binary":
        tell(f"The positive label is {encoder.classes[1]!r}.")
    elif encoder.classes:
        tell(f"Classes are numbered from 0, the reference: {listed(encoder.classes)}.")
    return Dataset(
        data.X if coded else np.asfortranarray(data.X),
        data.y,
        encoder.columns,
        offset=data.offset,
        intercept=encoder.formula.intercept,
    )
