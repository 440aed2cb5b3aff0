"""Draws stratifying.png, the tutorial's picture of what stratifying by S does."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mvrs_sim
from mvrs_sim.report import style

N, n, k, R = 20_000, 500, 5, 400
STRATUM_COLOURS = np.array(["#332288", "#44AA99", "#999999", "#DDCC77", "#CC6677"])
SAMPLERS = {"unif": ("UNIF", "#56B4E9"), "mvrs_u": ("MVRS-U", "#0072B2")}


def draw(path):
    rng = np.random.default_rng(0)
    x = rng.normal(1, 1, (N, 1))
    y = 1 + x[:, 0] + rng.normal(0, 2, N)
    full = mvrs_sim.fit(x, y, "linear", sampler="full")

    Z = np.column_stack([np.ones(N), x])
    phi = ((y - full.predict(x))[:, None] * Z) @ np.linalg.inv(Z.T @ Z / N)
    u = np.linalg.eigh(phi.T @ phi).eigenvectors[:, -1]
    u *= np.sign(u[0])
    stratum = np.argsort(np.argsort(phi @ u)) * k // N

    figure = Figure(figsize=(9, 3.1), layout="constrained")
    rows, errors, along = figure.subplots(1, 3)
    rows.scatter(*phi[:2500].T, c=STRATUM_COLOURS[stratum[:2500]], s=4, linewidths=0)
    rows.annotate("u", (0, 0), 10 * u, fontsize=11, arrowprops={"arrowstyle": "<-"})
    rows.set(title=f"(a) Rows, coloured by {k} strata of S", xlim=(-10, 10), ylim=(-10, 10))
    rows.set(xlabel="Influence on the intercept", ylabel="Influence on the slope")

    sizes = {"n": n, "n0": 500, "k": k, "refine": 0}
    for name, (label, colour) in SAMPLERS.items():
        fits = [mvrs_sim.fit(x, y, "linear", sampler=name, seed=seed, **sizes) for seed in range(R)]
        error = np.array([fit.params for fit in fits]) - full.params
        label += f", MSE {(error**2).sum(axis=1).mean():.3f}"
        errors.scatter(*error.T, color=colour, s=6, linewidths=0, label=label)
        along.hist(error @ u, np.linspace(-0.5, 0.5, 41), color=colour, alpha=0.75)
    errors.set(title=f"(b) Errors of {R} fits to {n} rows", xlim=(-0.5, 0.5), ylim=(-0.5, 0.5))
    errors.set(xlabel="Error in the intercept", ylabel="Error in the slope")
    errors.legend(loc="upper right", markerscale=2, handletextpad=0)
    along.set(title="(c) The same errors along u", xlabel="Error along u", ylabel="Fits")
    figure.savefig(path, dpi=150)


if __name__ == "__main__":
    with style.styled():
        draw(Path(__file__).with_suffix(".png"))
