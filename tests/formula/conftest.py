import pytest

from mvrs_sim.formula.apply import apply_formula
from mvrs_sim.io.files import open_source
from mvrs_sim.io.read_options import ReadOptions


@pytest.fixture(scope="session")
def rows_of():
    """A function that gives the rows that a formula makes of a frame or a file."""

    def rows_of(data, formula, model="linear"):
        return apply_formula(open_source(data, ReadOptions()), formula, model)[0]

    return rows_of
