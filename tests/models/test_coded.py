"""Coded and sparse matrices must give what the same dense matrix gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import mvrs_sim
from mvrs_sim.errors import InputError
from mvrs_sim.models.centred import CentredRows, CodedRows, norm_operand
from mvrs_sim.models.coded import CodedMatrix, Layout, Term


def coded_and_dense(N, sizes, scaled=False, seed=0):
    """Two numbers and a category of each size, in shuffled columns. The last may be scaled."""
    rng = np.random.default_rng(seed)
    columns = rng.permutation(2 + sum(sizes) - len(sizes))
    numbers, *parts = np.split(columns, np.cumsum([2, *(size - 1 for size in sizes[:-1])]))
    terms = [
        Term([f"level {i}" for i in range(len(part) + 1)], np.append(-1, part), scaled)
        for part in parts
    ]
    X, dense = CodedMatrix.empty(N, Layout(numbers, terms)), np.zeros((N, len(columns) + 1))
    X.numbers[:] = dense[:, numbers] = rng.normal(1, 1, (N, 2))
    for number, term in enumerate(terms):
        codes = rng.integers(len(term.columns), size=N)
        values = rng.normal(size=N) if scaled and number == len(terms) - 1 else None
        X.write(number, codes, values)
        dense[np.arange(N), term.columns[codes]] = 1 if values is None else values
    return X, dense[:, :-1]


def response(dense, model):
    rng = np.random.default_rng(1)
    eta = dense @ rng.normal(0, 0.3, dense.shape[1])
    if model == "softmax":
        return (np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(len(eta), 3))).argmax(axis=1)
    return (
        eta + rng.normal(size=len(eta)) if model == "linear" else rng.logistic(size=len(eta)) < eta
    )


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", ["plain", "scaled", "long", "sparse"])
def test_the_operator_matches_the_dense_one(kind, intercept):
    X, dense = coded_and_dense(900, [3, 310 if kind == "long" else 5, 4], scaled=kind == "scaled")
    if kind == "sparse":
        X = CodedMatrix.from_sparse(sparse.coo_matrix(dense))
    assert_array_equal(np.asarray(X), dense)
    assert_array_equal(X.tocsr().toarray(), dense)
    rng, centre = np.random.default_rng(1), np.zeros(dense.shape[1])
    centre[X.layout.numbers] = 0.5 * intercept
    ours, theirs = CodedRows(X, centre, intercept, False), CentredRows(dense, centre, intercept)
    pair, factors = rng.normal(size=(2, ours.p)), rng.random((2, 900))
    for name, argument in {
        "times": pair,
        "total": factors[0],
        "grams": factors[0],
        "scaled": factors,
    }.items():
        assert_allclose(getattr(ours, name)(argument), getattr(theirs, name)(argument), atol=1e-10)
    assert_allclose(ours.grams(*factors), theirs.grams(*factors), atol=1e-10)
    W = norm_operand(rng.normal(size=(5, ours.p)))
    assert_allclose(ours.project(pair, W)[1], theirs.project(pair, W)[1], rtol=1e-4)


@pytest.mark.parametrize("model", ["logistic", "softmax"])
@pytest.mark.parametrize("sampler", ["full", "unif", "mvrs_u", "mvrs_o", "leverage"])
def test_samplers_give_the_dense_fit(sampler, model):
    X, dense = coded_and_dense(20_000, [3, 5, 4])
    options = {"sampler": sampler, "n": 1500, "n0": 800, "refine": 0, "seed": 0}
    ours, theirs = (mvrs_sim.fit(x, response(dense, model), model, **options) for x in (X, dense))
    # Masses are float32, so a few draws may fall on a neighbouring row.
    assert (np.abs(ours.params - theirs.params) < 0.5 * theirs.bse).all()
    assert_allclose(ours.bse, theirs.bse, rtol=0.05)
    assert_allclose(ours.predict(X), ours.predict(dense))


def test_a_users_function_sees_an_array():
    X, dense = coded_and_dense(5000, [3, 5, 4])

    def masses(context):
        assert_array_equal(context.X, dense, strict=True)
        return np.ones(context.N)

    mvrs_sim.fit(X, response(dense, "linear"), "linear", probabilities=masses, n=500, refine=0)


@pytest.mark.parametrize("ridge", [0, 0.01])
@pytest.mark.parametrize("model", ["linear", "logistic"])
def test_eliminating_a_long_term_changes_nothing(model, ridge):
    X, dense = coded_and_dense(2500, [3, 300, 4])
    y = response(dense, model)
    ours, theirs = (mvrs_sim.fit(x, y, model, ridge=ridge, sampler="full") for x in (X, dense))
    assert not isinstance(ours._covariances["population"], np.ndarray)
    assert_allclose(ours.params, theirs.params, atol=1e-4)
    assert_allclose(ours.bse, theirs.bse, rtol=2e-3)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=5e-3, atol=1e-4)


def test_a_number_that_a_long_term_explains_drops_the_later_column():
    X, _ = coded_and_dense(2500, [300])
    X.numbers[:, 0] = X.codes[:, 0] % 7
    y = response(np.asarray(X), "linear")
    ours, theirs = (mvrs_sim.fit(x, y, "linear") for x in (X, np.asarray(X)))
    assert np.isnan(ours.params).sum() == 1 + 300 - len(np.unique(X.codes))  # and empty levels
    assert_allclose(ours.params, theirs.params, atol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)


def test_only_the_exact_fit_takes_a_very_long_term():
    X, _ = coded_and_dense(10, [6000])
    X = X[np.arange(20_000) % 10]
    with pytest.raises(InputError, match="5,000 coefficients"):
        mvrs_sim.fit(X, np.arange(20_000.0), "linear", refine=0)


def test_threads_leave_the_bits_alone():
    X, dense = coded_and_dense(300_000, [3, 5, 4])
    X.codes[:, 1] = np.where(np.arange(len(X)) % 500, X.codes[:, 1].clip(max=6), 7)  # a rare level
    one, two = (mvrs_sim.fit(X, response(dense, "logistic"), threads=t) for t in (1, 2))
    assert_array_equal(one.params, two.params)
    assert_array_equal(one.cov_params(), two.cov_params())


def test_a_missing_value_in_a_sparse_matrix_is_located():
    X = sparse.lil_array((50, 3))
    X[7, 1], X[8, 0], X[9, 2] = np.nan, 1, 1
    with pytest.raises(InputError, match="NaN in row 7, column 1"):
        mvrs_sim.fit(X, np.arange(50.0), "linear")
