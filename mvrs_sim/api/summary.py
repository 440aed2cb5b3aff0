"""The text of `Fit.summary`: a heading, the coefficient table, and the notes."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from mvrs_sim.api.result import Fit

STATISTICS = {
    "deviance": "Deviance",
    "llf": "Log-likelihood",
    "aic": "AIC",
    "dispersion": "Dispersion",
}
WIDTH = 100


class Text(str):
    """A string that shows without quotes at a prompt or in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def summary_text(fit: "Fit", table: np.ndarray, alpha: float, target: str) -> Text:
    """The whole summary of a fit. `table` has the columns of `Fit.to_frame`."""
    rows = [["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]]
    formats = (".5g", ".3g", ".2f", ".3f", ".5g", ".5g")
    for name, numbers in zip(fit.names, table, strict=True):
        rows.append([name, *map(format, numbers, formats)])
    header, *body = _aligned(rows)
    rule = "-" * len(header)
    notes = [
        textwrap.fill(note, WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for note in (_kind_of_errors(fit, target), *fit.notes)
    ]
    return Text("\n".join([*_heading(fit), rule, header, rule, *body, rule, *notes]))


def _heading(fit: "Fit") -> list[str]:
    """The lines above the table: the model, the numbers of rows, and the fit's statistics."""
    how = f"Model: {fit.model}   Sampler: {fit.sampler}   Passes: {fit.passes}"
    if fit.ridge:
        how += f"   Ridge: {fit.ridge:.3g}"
    n_fitted = fit.n_rows if fit._sample is None else len(fit._sample[0])
    lines = [how, f"Rows: {fit.n_rows:,}   Fitted: {n_fitted:,}   Dropped: {fit.n_dropped:,}"]

    statistics = {label: getattr(fit, name) for name, label in STATISTICS.items()}
    if fit._family.is_survival:
        del statistics["Dispersion"]  # always 1
    known = [f"{label}: {x:,.8g}" for label, x in statistics.items() if np.isfinite(x)]
    if known:
        lines.append("   ".join(known))

    if fit.classes is not None and fit._loss.response == "binary":
        lines.append(f"Positive label: {fit.classes[1]} (against {fit.classes[0]})")
    elif fit.classes is not None:
        lines.append(f"Reference class: {fit.classes[0]}")
    return lines


def _kind_of_errors(fit: "Fit", target: str) -> str:
    if target == "full":
        return "Standard errors are about the full fit."
    truth = "the penalised, so biased, coefficients" if fit.ridge else "the true coefficients"
    kind = "if the model is true" if fit.cov_type == "nonrobust" else f"robust, {fit.cov_type}"
    if fit.n_clusters:
        kind += f", {fit.n_clusters:,} clusters"
    return f"Standard errors are about {truth} ({kind})."


def _aligned(rows: list[list[str]]) -> list[str]:
    """Lines with the first column to the left, and the others to the right."""
    name_width, *widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([name.ljust(name_width), *map(str.rjust, numbers, widths)])
        for name, *numbers in rows
    ]
