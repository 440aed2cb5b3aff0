"""The simulated cases of the paper. Each function draws N rows from `rng`."""

from itertools import combinations_with_replacement

import numpy as np

from mvrs_sim.data.dataset import Dataset
from mvrs_sim.errors import InputError
from mvrs_sim.models.kernels.compiling import compiled

COVARIATES = 14
SVM_COVARIATES = 10
COEFFICIENT = 0.1  # Every true coefficient, the intercept included.


def normal(N: int, rng: np.random.Generator, mean: float = 0.0, unequal: bool = False) -> Dataset:
    """Cases 1-3: normal covariates with correlation 1/2; if `unequal`, the j-th has SD 1/j."""
    sd = 1 / np.arange(1, COVARIATES + 1) if unequal else np.ones(COVARIATES)
    return _logistic(_equicorrelated(N, rng, np.full(COVARIATES, mean), sd), rng)


def exponential(N: int, rng: np.random.Generator, rate: float = 2.0) -> Dataset:
    """Case 4: independent exponential covariates with mean 1 / rate."""
    X = rng.standard_exponential((N, COVARIATES))
    X /= rate
    return _logistic(X, rng)


def heterogeneous(N: int, rng: np.random.Generator) -> Dataset:
    """Case 5: seven covariates as in Case 1, then seven fair coin flips."""
    return _logistic(np.hstack(_normal_and_binary(N, rng)), rng)


def misspecified(N: int, rng: np.random.Generator) -> Dataset:
    """Case 6: the covariates of Case 5, with labels that no logistic model describes.

    P(y = 1) is the mean of a probit in the normal covariates and a logit in the binary ones.
    """
    from scipy.special import ndtr

    normals, coins = _normal_and_binary(N, rng)
    probability = (ndtr(_predictor(normals)) + _expit(_predictor(coins))) / 2
    return Dataset(np.hstack([normals, coins]), _bernoulli(probability, rng))


def svm(N: int, rng: np.random.Generator, boundary: int = 1) -> Dataset:
    """Boundaries 1-4: ten normal covariates, their squares and products, and noiseless labels."""
    j = np.arange(1, SVM_COVARIATES + 1)
    Z = _equicorrelated(N, rng, mean=(SVM_COVARIATES + 1 - j) / 2, sd=1 / j)
    height = _boundary(Z, boundary)
    X, columns = _with_products(Z)
    return Dataset(X, (height > height.mean()).astype(float), columns)


def _equicorrelated(
    N: int, rng: np.random.Generator, mean: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """Normals with correlation 1/2: half of each one's variance comes from a common factor."""
    X = np.empty((N, len(sd)))
    _fill_with_common_factor(X, rng, mean.astype(float), sd / np.sqrt(2))
    return X


@compiled  # Twice as fast as NumPy, which counts when every replication draws new data.
def _fill_with_common_factor(
    X: np.ndarray, rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray
) -> None:
    for i in range(len(X)):
        common = rng.standard_normal()
        for j in range(len(scale)):
            X[i, j] = mean[j] + scale[j] * (common + rng.standard_normal())


def _normal_and_binary(N: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    half = COVARIATES // 2
    normals = _equicorrelated(N, rng, np.zeros(half), np.ones(half))
    return normals, rng.integers(2, size=(N, half)).astype(float)


def _logistic(X: np.ndarray, rng: np.random.Generator) -> Dataset:
    y = _bernoulli(_expit(_predictor(X)), rng)
    return Dataset(X, y, theta=np.full(X.shape[1] + 1, COEFFICIENT))


def _predictor(X: np.ndarray) -> np.ndarray:
    return COEFFICIENT + X @ np.full(X.shape[1], COEFFICIENT)


def _expit(eta: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-eta))


def _bernoulli(probability: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (rng.random(len(probability)) < probability).astype(float)


def _boundary(Z: np.ndarray, number: int) -> np.ndarray:
    """The paper's boundary, less its constant and its factor 0.1, which change no label."""
    pairs = Z[:, 0::2] * Z[:, 1::2]  # z1 z2, z3 z4, ..., z9 z10
    match number:
        case 1:
            return Z.sum(1) + pairs.sum(1)
        case 2:
            return Z @ np.arange(1.0, SVM_COVARIATES + 1) + pairs.sum(1)
        case 3:
            return Z.sum(1) + np.sin(pairs[:, :3]).sum(1) + np.exp(pairs[:, 3:]).sum(1)
        case 4:
            return Z.sum(1) + np.sign(pairs[:, :3]).sum(1)
    raise InputError(f"boundary must be 1, 2, 3 or 4, not {number!r}")


def _with_products(Z: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Append every square and pairwise product to the columns of Z, and name them all."""
    N, d = Z.shape
    pairs = list(combinations_with_replacement(range(d), 2))
    left, right = np.transpose(pairs)
    X = np.empty((N, d + len(pairs)))
    for x, z in zip(_blocks(X), _blocks(Z), strict=True):
        x[:, :d] = z
        x[:, d:] = z[:, left] * z[:, right]
    return X, [f"z{j + 1}" for j in range(d)] + [f"z{i + 1}:z{j + 1}" for i, j in pairs]


def _blocks(X: np.ndarray, rows: int = 2048) -> list[np.ndarray]:
    """Views of X small enough to stay in the cache while they are worked on."""
    return [X[start : start + rows] for start in range(0, len(X), rows)]
