"""Algorithm 1 for logistic regression in plain NumPy, to be read beside the paper.

No fit uses this. A test holds algorithm.py to it, and the benchmark times it.
"""

import numpy as np

from mvrs_sim.sampling.strata import allocate


def plain_mvrs(
    X: np.ndarray, y: np.ndarray, n0: int, n: int, k: int, rng: np.random.Generator, optimal: bool
) -> np.ndarray:
    """The estimate of MVRS-O, or of MVRS-U if not `optimal`, with the intercept first."""
    N, Z = len(y), np.column_stack([np.ones(len(y)), X])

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
