import gc
import math
import weakref

import numpy as np
import pytest

from mvrs_sim import fit
from mvrs_sim.data.simulated import normal
from mvrs_sim.errors import InputError
from mvrs_sim.methods.iboss import iboss, optimal_predictor, take_extremes
from tests.helpers import context_for


@pytest.fixture(scope="module")
def data():
    return normal(6000, np.random.default_rng(0))


def plain_extremes(X, rows, n):
    rows, taken = list(rows), []
    ends = [(j, sign) for j in range(X.shape[1]) for sign in (-1, 1)]
    for (j, sign), part in zip(ends, np.array_split(range(n), len(ends)), strict=True):
        rows.sort(key=lambda row: (sign * X[row, j], row))
        taken, rows = taken + rows[: len(part)], rows[len(part) :]
    return sorted(taken)


def test_optimal_predictor_matches_the_d_optimal_design():
    # With one covariate the design puts its two points at ±1.5434.
    assert optimal_predictor(1) == pytest.approx(1.5434, abs=1e-4)
    assert optimal_predictor(14) == pytest.approx(0.5222, abs=1e-4)


@pytest.mark.parametrize("n", [3, 40, 203, 2000])
@pytest.mark.parametrize("levels", [2, 7, 10**9])
def test_extremes_match_a_plain_sort_with_ties_and_remainders(n, levels):
    X = np.random.default_rng(n).integers(levels, size=(2000, 4)).astype(float)
    assert take_extremes(X.T, n).tolist() == plain_extremes(X, range(len(X)), n)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("with_offset", [True, False])
def test_selection_follows_the_published_steps(data, intercept, with_offset):
    offset = np.linspace(-1, 1, len(data.y)) if with_offset else None
    context = context_for(data.X, data.y, intercept=intercept, offset=offset)
    Z = np.column_stack([np.ones(len(data.y)), data.X]) if intercept else data.X
    predictor = Z @ context.pilot.theta + (offset if with_offset else 0)
    distance = np.minimum(*(abs(predictor - sign * optimal_predictor(14)) for sign in (-1, 1)))
    nearest = np.argsort(distance)[: math.ceil(0.3 * len(distance))]

    for n in (300, 100):  # The second call uses the shortlist of the first.
        subsample = iboss(context, n, 1, np.random.default_rng(n))
        assert subsample.indices.tolist() == plain_extremes(data.X, nearest, n)
        assert subsample.weights.tolist() == [6000 / n] * n
        assert not subsample.random


def test_the_linear_model_and_a_share_of_one_select_from_all_rows(data):
    expected = plain_extremes(data.X, range(6000), 100)
    for model, settings in {"linear": {}, "logistic": {"share": 1}}.items():
        context = context_for(data.X, data.y, model)
        assert iboss(context, 100, 1, None, **settings).indices.tolist() == expected


def test_the_shortlist_does_not_keep_a_context_alive(data):
    context = context_for(data.X, data.y)
    iboss(context, 100, 1, np.random.default_rng(0))
    alive = weakref.ref(context)
    del context
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize(
    ("model", "n", "message"),
    [("poisson", 100, "logistic or linear model"), ("logistic", 1801, "1800 rows")],
)
def test_refuses_what_it_cannot_do(data, model, n, message):
    with pytest.raises(InputError, match=message):
        iboss(context_for(data.X, data.y, model), n, 1, np.random.default_rng(0))


@pytest.mark.parametrize("missing", [2700, 3000])
def test_a_column_that_is_mostly_nan_is_named(missing):
    X = np.random.default_rng(0).normal(size=(3000, 3))
    y = X.sum(axis=1)
    X[:missing, 1] = np.nan
    with pytest.raises(InputError, match="X is NaN in row 0, column 1"):
        fit(X, y, "linear", sampler="iboss", n=300, refine=0)
