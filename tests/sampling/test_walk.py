import numpy as np
import pytest

from mvrs_sim.sampling.walk import walk


@pytest.fixture(scope="module")
def skewed():
    """Candidates in order of length, whose terms are skewed and whose chances run up to 1."""
    rng = np.random.default_rng(0)
    terms = (rng.lognormal(size=(500, 1)) - 1.6) * np.c_[np.ones(500), rng.normal(1, 1, (500, 3))]
    chances = np.where(rng.random(500) < 0.8, 0.2, np.minimum(rng.uniform(0.2, 1.2, 500), 1))
    return terms[np.argsort((terms**2).sum(axis=1))], chances


def test_the_walk_keeps_the_chances_and_removes_nearly_all_the_variance(skewed):
    (terms, chances), R, rng = skewed, 2000, np.random.default_rng(1)
    walks = [walk(terms, chances, chances @ terms, rng) for _ in range(R)]
    kept, variances = (np.array(part) for part in zip(*walks, strict=True))
    assert kept[:, chances == 1].all()
    imbalances = (kept - chances) @ terms
    told = np.linalg.solve(variances, imbalances[..., None])[..., 0]
    np.testing.assert_allclose((told * imbalances).sum(axis=1), 4)  # one for each direction
    independent = (chances * (1 - chances)) @ terms**2
    assert ((imbalances**2).mean(axis=0) < independent / 30).all()
    # In each fifth by length and on each side, the bias is under 1%, within Monte Carlo error.
    groups = np.eye(10)[np.arange(500) // 100 + 5 * (terms[:, 1] > 0)]
    ratios = kept / chances @ groups / groups.sum(axis=0)
    assert (abs(ratios.mean(axis=0) - 1) < 0.01 + 3 * ratios.std(axis=0) / np.sqrt(R)).all()


def test_units_and_flat_directions_change_nothing(skewed):
    terms, chances = skewed
    wider = np.column_stack([terms * [1e-9, 1, 1e9, 1], terms[:, 0] - terms[:, 1], np.zeros(500)])
    plain, other = (walk(x, chances, chances @ x, np.random.default_rng(0)) for x in (terms, wider))
    np.testing.assert_array_equal(plain.kept, other.kept)


def test_with_nothing_to_balance_the_chances_are_left_alone():
    rng = np.random.default_rng(0)
    assert walk(np.ones((9, 2)), np.ones(9), np.zeros(2), rng).kept.all()
    kept = walk(np.zeros((10_000, 2)), np.full(10_000, 0.2), np.zeros(2), rng).kept
    assert abs(kept.mean() - 0.2) < 4 * 0.004
