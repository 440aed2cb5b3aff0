"""Refusing a study that cannot fit in memory, before it starts."""

from collections.abc import Sequence

from mvrs_sim.errors import InputError
from mvrs_sim.machine import available
from mvrs_sim.study.grid import Cell, Scenario

# Beside X, a worker holds y, scores, probabilities and strata for each row.
WORKING_BYTES = 100
# A result is held as it arrives, in the table of replications, and on its way to Parquet.
BYTES_PER_COEFFICIENT = 3 * 3 * 8


def worker_bytes(scenario: Scenario) -> int:
    table = scenario.table
    return (table.rows or scenario.N) * (table.row_bytes + WORKING_BYTES)


def check_workers(
    scenario: Scenario, workers: int, limit: int, owner: str = "this machine"
) -> None:
    if (need := workers * worker_bytes(scenario)) > limit:
        on, remedy = (f" on {workers} workers", "n_jobs") if workers > 1 else ("", "N")
        raise InputError(
            f"case {scenario.case.name} with N = {scenario.N:,} needs about {_as_text(need)} of "
            f"memory{on}, and {owner} has {_as_text(limit)}: lower {remedy}"
        )


def check_results(cells: Sequence[Cell], R: int) -> None:
    need = R * BYTES_PER_COEFFICIENT * sum(cell.scenario.table.coefficients for cell in cells)
    if need > (limit := available()):
        raise InputError(
            f"the results of R = {R:,} replications need about {_as_text(need)} of memory, "
            f"and {_as_text(limit)} is available: lower R"
        )


def _as_text(count: float) -> str:
    for unit in ("MB", "GB", "TB"):
        if (value := count / 1e6) < 1000:
            return f"{value:.1f} {unit}"
        count /= 1000
    return f"{count / 1e6:,.1f} PB"
