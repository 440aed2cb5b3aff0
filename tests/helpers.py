"""Plain functions that several test files use. Shared fixtures are in conftest.py."""

import io
import zipfile

import numpy as np

from mvrs_sim import Subsample
from mvrs_sim.contract.context import Context
from mvrs_sim.models.problem import Problem


def uniform(context, n, k, rng):
    """Uniform sampling with replacement, as a user would write it."""
    return Subsample(rng.choice(context.N, n), np.full(n, context.N / n))


def assert_mean(values, expected, errors=4):
    """Assert that each column's mean is within so many Monte Carlo errors of what is expected."""
    error = np.std(values, axis=0) / np.sqrt(len(values))
    assert (np.abs(np.mean(values, axis=0) - expected) <= errors * error).all()


def contents(folder):
    """The bytes of every file under a folder, by its path within it."""
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {path.relative_to(folder): path.read_bytes() for path in files}


def zipped(members):
    """The bytes of a ZIP archive that holds these contents under these names."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def context_for(X, y, model="logistic", n0=500, target="full", **options):
    """A method's context for these arrays, whose pilot is the same every time."""
    problem = Problem.from_arrays(X, y, model, **options)
    return Context(problem, n0, np.random.default_rng(1), target=target)
