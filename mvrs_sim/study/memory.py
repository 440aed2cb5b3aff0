"""Estimating the memory that a study needs, so as to refuse one that cannot fit before it starts.

Each worker holds one case's table at a time, and the main process holds all the results.

A scenario is one data set with its size, and a cell is one method at one setting on a scenario.
"""

from collections.abc import Sequence

from mvrs_sim.errors import InputError
from mvrs_sim.machine import available
from mvrs_sim.study.grid import Cell, Scenario

# Beside X, a worker holds y, scores, probabilities and strata for each row.
WORKING_BYTES = 100
# A result is held as it arrives, in the table of replications, and on its way to Parquet.
BYTES_PER_COEFFICIENT = 3 * 3 * 8


def worker_bytes(scenario: Scenario) -> int:
    """About how much memory one worker needs for this scenario's table."""
    table = scenario.table
    return (table.rows or scenario.N) * (table.row_bytes + WORKING_BYTES)


def check_workers(
    scenario: Scenario, workers: int, limit: int, owner: str = "this machine"
) -> None:
    """Refuse if this many workers need more than `limit`, the bytes that `owner` has."""
    need = workers * worker_bytes(scenario)
    if need <= limit:
        return
    on_workers = f" on {workers} workers" if workers > 1 else ""
    key_to_lower = "n_jobs" if workers > 1 else "N"
    raise InputError(
        f"case {scenario.case.name} with N = {scenario.N:,} needs about {_as_text(need)} of "
        f"memory{on_workers}, and {owner} has {_as_text(limit)}: lower {key_to_lower}"
    )


def check_results(cells: Sequence[Cell], R: int) -> None:
    """Refuse if R replications of all these cells would not fit in this machine's memory."""
    coefficients = sum(cell.scenario.table.coefficients for cell in cells)
    need = R * coefficients * BYTES_PER_COEFFICIENT
    limit = available()
    if need > limit:
        raise InputError(
            f"the results of R = {R:,} replications need about {_as_text(need)} of memory, "
            f"and {_as_text(limit)} is available: lower R"
        )


def _as_text(n_bytes: float) -> str:
    """A size such as "2.5 GB"."""
    size = n_bytes / 1e6
    for unit in ("MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.1f} {unit}"
        size /= 1000
    return f"{size:,.1f} PB"
