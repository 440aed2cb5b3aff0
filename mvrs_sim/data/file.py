"""A user's own file as a case."""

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
from mvrs_sim.models.general import Model, get_model
from mvrs_sim.models.losses import Linear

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
    A `Model` may have two responses, as in `time + event ~ x`. `surrogate` names a column.
    """
    model = get_model(model)
    loss = model if isinstance(model, Loss) else Linear()  # which takes any finite y
    text, second = (formula, None) if model is loss else _without_second_response(formula)
    # One more column can be read for the complete rows, in the place of an offset.
    extra = second or surrogate
    if sum(map(bool, (second, surrogate, "offset(" in formula))) > 1:
        raise InputError(
            "a file's case can have one of a second response, a surrogate or an offset"
        )
    with open_source(path, ReadOptions(**read_options), formula) as source:
        rows, notes = apply_formula(source, text, loss, offset=extra)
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
        data.X if coded and model is loss else np.asfortranarray(data.X),
        np.column_stack([data.y, np.asarray(data.offset)]) if second else data.y,
        encoder.columns,
        offset=None if extra else data.offset,
        intercept=encoder.formula.intercept,
        surrogate=data.offset if surrogate else None,
    )


def _without_second_response(formula: str) -> tuple[str, str | None]:
    """Split `time + event ~ x` into `time ~ x` and `event`."""
    left, tilde, right = formula.partition("~")
    cuts = [
        at
        for at, sign in enumerate(left)
        if sign == "+" and left[:at].count("(") == left[:at].count(")")
        if left[:at].count("`") % 2 == 0
    ]
    if len(cuts) > 1 or left.strip().startswith("Surv("):
        raise InputError("write at most two responses before the ~, as in `time + event ~ x`")
    if not cuts:
        return formula, None
    return left[: cuts[0]] + tilde + right, left[cuts[0] + 1 :].strip()
