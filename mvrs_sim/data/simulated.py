"""The simulated cases: the paper's, and some from the rest of the field.

Each public function draws a `Dataset` of N rows, with the true θ if the model is true. A file in
conf/case/ names the function and gives its other arguments.
"""

from itertools import combinations_with_replacement
from numbers import Real
from statistics import NormalDist

import numpy as np

from mvrs_sim.data.dataset import Dataset
from mvrs_sim.errors import InputError, mixing_share, whole_number
from mvrs_sim.models import Loss
from mvrs_sim.models.general import Model
from mvrs_sim.models.general.survival import Weibull
from mvrs_sim.models.kernels.compiling import compiled
from mvrs_sim.models.losses import Quantile

COVARIATES = 14
SVM_COVARIATES = 10
COEFFICIENT = 0.1  # Every true coefficient, the intercept included.
RHO = 0.5
# Wang, Zhu and Ma's cases have no intercept.
OSMAC_COVARIATES = 7
OSMAC_COEFFICIENT = 0.5
SHORTEST_FOLLOW_UP = 1e-7  # A stop that differs from its start only by rounding would be refused.


def normal(
    N: int,
    rng: np.random.Generator,
    mean: float = 0.0,
    unequal: bool = False,
    rho: float = RHO,
    d: int = COVARIATES,
    coefficient: float = COEFFICIENT,
    intercept: bool = True,
) -> Dataset:
    """Cases 1-3: d normal covariates with correlation `rho`; if `unequal`, the j-th has SD 1/j."""
    return _logistic(_normals(N, rng, d, rho, mean, unequal), rng, coefficient, intercept)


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


def student(
    N: int, rng: np.random.Generator, rho: float = RHO, d: int = OSMAC_COVARIATES
) -> Dataset:
    """T3 of Wang, Zhu and Ma (2018): multivariate t with 3 degrees of freedom, divided by 10."""
    X = _normals(N, rng, d, rho)
    X /= 10 * np.sqrt(rng.chisquare(3, (N, 1)) / 3)
    return _logistic(X, rng, OSMAC_COEFFICIENT, intercept=False)


def mixture(
    N: int, rng: np.random.Generator, rho: float = RHO, d: int = OSMAC_COVARIATES
) -> Dataset:
    """mixNormal of Wang, Zhu and Ma (2018): half the rows have mean 1, and half mean −1."""
    X = _normals(N, rng, d, rho)
    X += rng.choice([-1.0, 1.0], (N, 1))
    return _logistic(X, rng, OSMAC_COEFFICIENT, intercept=False)


def linear(
    N: int,
    rng: np.random.Generator,
    model: Loss | None = None,
    rho: float = RHO,
    d: int = COVARIATES,
    sigma: float = 3.0,
) -> Dataset:
    """Normal covariates, coefficients of 1, and normal errors with SD `sigma`.

    For a quantile of y the true intercept is greater by that quantile of the errors.
    """
    _check_positive(sigma=sigma)
    X = _normals(N, rng, d, rho)
    y = 1 + X.sum(axis=1) + sigma * rng.standard_normal(N)
    theta = np.ones(X.shape[1] + 1)
    if isinstance(model, Quantile):
        theta[0] += NormalDist(0, sigma).inv_cdf(model.tau)
    return Dataset(X, y, theta=theta)


def softmax(
    N: int, rng: np.random.Generator, rho: float = RHO, d: int = COVARIATES, classes: int = 3
) -> Dataset:
    """Normal covariates. Against class 0, every coefficient of class c is c/10."""
    X = _normals(N, rng, d, rho)
    labels = np.arange(whole_number("classes", classes, minimum=2))
    # The class whose predictor is greatest after Gumbel noise has the softmax probabilities.
    y = (np.outer(_predictor(X), labels) + rng.gumbel(size=(N, len(labels)))).argmax(axis=1)
    return Dataset(X, y.astype(float), theta=np.repeat(COEFFICIENT * labels[1:], X.shape[1] + 1))


def lifetimes(
    N: int,
    rng: np.random.Generator,
    model: Model | None = None,
    rho: float = RHO,
    shape: float = 1.0,
    follow_up: float = 3.0,
) -> Dataset:
    """Times with the cumulative hazard t^shape·exp(xᵀθ), censored uniformly up to `follow_up`.

    θ is (−1, −0.5, 0, 0.5, 1), and covariates i and j are normal with correlation rho^|i − j|. Both
    Cox's model and Weibull's are true, each with its own parameters.
    """
    _check_positive(shape=shape, follow_up=follow_up)
    X, theta = _survival_covariates(N, rng, rho)
    event = (rng.standard_exponential(N) * np.exp(-X @ theta)) ** (1 / shape)
    leaving = follow_up * (1 - rng.random(N))
    if isinstance(model, Weibull):
        theta = np.array([0, *(-theta / shape), -np.log(shape)])
    return Dataset(X, np.column_stack([np.minimum(event, leaving), event <= leaving]), theta=theta)


def stratified_lifetimes(
    N: int, rng: np.random.Generator, rho: float = RHO, strata: int = 4, follow_up: float = 3.0
) -> Dataset:
    """As `lifetimes`, for Cox's model with the columns start, stop, event and stratum in y.

    The strata are equally likely, and their baseline hazards are constant, from 0.5 to 2. Rows
    enter uniformly between the times 0 and 1, and are followed uniformly for up to `follow_up`.
    """
    _check_positive(follow_up=follow_up)
    baselines = np.geomspace(0.5, 2, whole_number("strata", strata))
    X, theta = _survival_covariates(N, rng, rho)
    stratum = rng.integers(len(baselines), size=N)
    start = rng.random(N)
    event = rng.standard_exponential(N) * np.exp(-X @ theta) / baselines[stratum]
    leaving = follow_up * (1 - rng.random(N))
    stop = start + np.maximum(np.minimum(event, leaving), SHORTEST_FOLLOW_UP)
    return Dataset(X, np.column_stack([start, stop, event <= leaving, stratum]), theta=theta)


def _survival_covariates(
    N: int, rng: np.random.Generator, rho: float
) -> tuple[np.ndarray, np.ndarray]:
    """X and the log hazard ratios that `lifetimes` describes."""
    j = np.arange(5)
    correlations = mixing_share("rho", rho) ** np.abs(j[:, None] - j)
    X = rng.standard_normal((N, 5)) @ np.linalg.cholesky(correlations).T
    return X, np.linspace(-1, 1, 5)


def _check_positive(**settings: float) -> None:
    for name, value in settings.items():
        if not (isinstance(value, Real) and 0 < value < np.inf):
            raise InputError(f"{name} must be above 0, not {value!r}")


def _normals(
    N: int, rng: np.random.Generator, d: int, rho: float, mean: float = 0.0, unequal: bool = False
) -> np.ndarray:
    """d equally correlated normal columns. If `unequal`, the j-th has SD 1/j and not 1."""
    d = whole_number("d", d)
    sd = 1 / np.arange(1, d + 1) if unequal else np.ones(d)
    return _equicorrelated(N, rng, np.full(d, mean), sd, rho)


def _equicorrelated(
    N: int, rng: np.random.Generator, mean: np.ndarray, sd: np.ndarray, rho: float = RHO
) -> np.ndarray:
    """Normals with correlation `rho`: that share of each one's variance is a common factor's."""
    own = 1 - mixing_share("rho", rho)
    X = np.empty((N, len(sd)))
    _fill_with_common_factor(X, rng, mean.astype(float), sd / np.sqrt(1 / own), np.sqrt(rho / own))
    return X


@compiled  # Twice as fast as NumPy, which counts when every replication draws new data.
def _fill_with_common_factor(
    X: np.ndarray, rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray, loading: float
) -> None:
    """Fill each row with mean + scale·(loading·common + own), for standard normal factors."""
    for i in range(len(X)):
        common = loading * rng.standard_normal()
        for j in range(len(scale)):
            X[i, j] = mean[j] + scale[j] * (common + rng.standard_normal())


def _normal_and_binary(N: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The two halves of the covariates of Cases 5 and 6."""
    half = COVARIATES // 2
    normals = _equicorrelated(N, rng, np.zeros(half), np.ones(half))
    return normals, rng.integers(2, size=(N, half)).astype(float)


def _logistic(
    X: np.ndarray,
    rng: np.random.Generator,
    coefficient: float = COEFFICIENT,
    intercept: bool = True,
) -> Dataset:
    """X with labels from the logistic model in which all coefficients are equal."""
    y = _bernoulli(_expit(_predictor(X, coefficient, intercept)), rng)
    return Dataset(X, y, theta=np.full(X.shape[1] + intercept, coefficient), intercept=intercept)


def _predictor(
    X: np.ndarray, coefficient: float = COEFFICIENT, intercept: bool = True
) -> np.ndarray:
    """The linear predictor when all coefficients are equal."""
    slopes_part = X @ np.full(X.shape[1], coefficient)
    return coefficient + slopes_part if intercept else slopes_part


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
