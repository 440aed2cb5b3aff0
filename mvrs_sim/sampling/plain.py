"""Algorithm 1 and the balancing walk for logistic regression, in plain NumPy, for reading.

No fit uses this. Tests hold algorithm.py and walk_draw.py to it.
"""

import numpy as np

from mvrs_sim.sampling.sampler import MIXING
from mvrs_sim.sampling.strata import allocate
from mvrs_sim.sampling.walk import CANDIDATES, SHORT
from mvrs_sim.sampling.walk_draw import nearer_root


def plain_mvrs(
    X: np.ndarray, y: np.ndarray, n0: int, n: int, k: int, rng: np.random.Generator, optimal: bool
) -> np.ndarray:
    """The estimate of MVRS-O, or of MVRS-U if not `optimal`, with the intercept first."""
    N = len(y)
    Z = np.column_stack([np.ones(N), X])

    pilot = rng.integers(N, size=n0)  # 1a
    theta, H = _newton(Z[pilot], y[pilot], np.full(n0, 1 / n0))
    phi = (_expit(Z @ theta) - y)[:, None] * (Z @ np.linalg.inv(H))  # 1b(i), for all rows
    pi = np.linalg.norm(phi, axis=1) if optimal else np.ones(N)  # 1a′
    pi /= pi.sum()
    u = np.linalg.eigh(phi[pilot].T @ phi[pilot] / n0).eigenvectors[:, -1]  # 1b(ii)
    u *= np.sign(u[np.abs(u).argmax()])  # either sign would do
    S = phi @ u  # 1b(iii)
    strata = np.array_split(np.argsort(S), k) if k > 1 else [np.arange(N)]  # 1b(iv)
    Pi = np.array([pi[stratum].sum() for stratum in strata])
    sizes = allocate(Pi, n)  # n·Π_j, rounded so that they add up to n

    rows, weights = [], []
    for stratum, Pi_j, n_j in zip(strata, Pi, sizes, strict=True):  # 2a
        rows.append(rng.choice(stratum, n_j, p=pi[stratum] / Pi_j))
        weights.append(Pi_j / (n_j * pi[rows[-1]]))
    drawn = np.concatenate(rows)
    return _newton(Z[drawn], y[drawn], np.concatenate(weights))[0]  # 2b


def plain_walk(
    X: np.ndarray, y: np.ndarray, n0: int, n: int, rng: np.random.Generator
) -> np.ndarray:
    """The estimate of the walk with its pilot left out of the fit, if no nπ exceeds 1."""
    N = len(y)
    Z = np.column_stack([np.ones(N), X])

    def gradients(theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return (_expit(Z[rows] @ theta) - y[rows])[:, None] * Z[rows]

    pilot = rng.integers(N, size=n0)
    theta, H = _newton(Z[pilot], y[pilot], np.full(n0, N / n0))
    at_pilot = gradients(theta, np.arange(N))  # the one pass
    masses = np.linalg.norm(at_pilot @ np.linalg.inv(H), axis=1)
    p = n * ((1 - MIXING) * masses / masses.sum() + MIXING / N)

    # The candidates, and the known error of their total gradient.
    luck = np.random.default_rng([int(rng.integers(2**63)), 0]).random(N)
    rows = np.flatnonzero(luck < CANDIDATES * p)
    p = p[rows]
    p_candidate = np.minimum(1, CANDIDATES * p)
    error = (1 / p_candidate) @ at_pilot[rows] - at_pilot.sum(axis=0)

    def total(theta: np.ndarray) -> np.ndarray:
        return (1 / p_candidate) @ gradients(theta, rows) - error

    # What each candidate adds if it is kept, with the chance q, at a θ nearer the full fit.
    theta = nearer_root(total, theta, np.linalg.inv(H))
    q = p / p_candidate
    terms = np.column_stack([gradients(theta, rows), np.ones(len(rows))]) / p[:, None]
    moments = np.average(terms[:, :, None] * terms[:, None], axis=0, weights=q * (1 - q))
    to_white = np.linalg.cholesky(np.linalg.inv(moments) / len(moments))
    imbalance = (q @ terms - np.append(total(theta), N)) @ to_white
    terms = terms @ to_white

    # The walk.
    kept = np.zeros(len(rows), bool)
    order = np.argsort(rng.exponential(size=len(rows)) / np.linalg.norm(terms, axis=1) ** 4)
    luck = rng.random(len(rows))
    for i in order:
        most = min(q[i], 1 - q[i])
        tilt = q[i] * (imbalance @ terms[i]) / max(terms[i] @ terms[i], SHORT)
        kept[i] = luck[i] < q[i] - np.clip(tilt, -most, most)
        imbalance += (kept[i] - q[i]) * terms[i]
    return _newton(Z[rows[kept]], y[rows[kept]], 1 / p[kept])[0]


def _newton(Z: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The θ that minimises the weighted logistic loss, and the Hessian there."""
    theta = np.zeros(Z.shape[1])
    for _ in range(10):
        p = _expit(Z @ theta)
        H = (Z.T * (weights * p * (1 - p))) @ Z
        theta -= np.linalg.solve(H, (weights * (p - y)) @ Z)
    return theta, H


def _expit(eta: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-eta))
