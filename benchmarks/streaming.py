"""Time the default fit on Parquet sets of several sizes, beside Arrow just reading them.

    python benchmarks/streaming.py 5e6 50e6

Each set has 17 covariates and a label, all float64, and is written to a temporary folder. The fit
and Arrow both get two threads. Each measurement runs in a new process, so that its peak memory is
its own.
"""

import argparse
import multiprocessing
import os
import platform
import re
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset
import pyarrow.parquet

import mvrs_sim
from mvrs_sim.io.parquet import ParquetSource

COVARIATES = 17
ROWS_PER_FILE = 1_000_000
FORMULA = "y ~ ."
THREADS = 2


def simulate(rows: int, seed: int) -> pa.Table:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((COVARIATES, rows))
    y = rng.random(rows) < 1 / (1 + np.exp(-0.25 * X.sum(axis=0)))
    return pa.table({"y": y.astype(float), **{f"x{j + 1}": x for j, x in enumerate(X)}})


def write_parquet(folder: Path, rows: int) -> None:
    folder.mkdir()
    for number, start in enumerate(range(0, rows, ROWS_PER_FILE)):
        table = simulate(min(ROWS_PER_FILE, rows - start), number)
        pa.parquet.write_table(table, folder / f"part-{number:05}.parquet")


def write_csv(path: Path, rows: int) -> None:
    pa.csv.write_csv(simulate(rows, 0), path)


def peak_megabytes() -> float:
    if sys.platform == "linux":  # where ru_maxrss starts from the parent's
        return (
            int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 976.5625
        )
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def measure_fit(path: Path, warm_up: Path, seed: int) -> tuple[float, float, float]:
    """Seconds, peak megabytes, and how many times over the rows or the CSV's bytes were read."""
    mvrs_sim.fit_formula(FORMULA, warm_up, seed=0)
    amounts, read, read_csv = [], ParquetSource.read, pa.csv.read_csv

    def counted_read(*arguments: Any) -> Iterator[pa.Table]:
        for chunk in read(*arguments):
            amounts.append(len(chunk))
            yield chunk

    def counted_parse(text: pa.Buffer, *options: Any) -> pa.Table:
        amounts.append(len(text))
        return read_csv(text, *options)

    with (
        patch.object(ParquetSource, "read", counted_read),
        patch("pyarrow.csv.read_csv", counted_parse),
    ):
        seconds = timed(lambda: mvrs_sim.fit_formula(FORMULA, path, seed=seed, threads=THREADS))
    whole = pa.dataset.dataset(path).count_rows() if path.is_dir() else path.stat().st_size
    return seconds, peak_megabytes(), sum(amounts) / whole


def measure_read(path: Path) -> float:
    """Seconds for one read, by the faster of Arrow's two streaming readers of Parquet."""

    def by_dataset() -> Iterator[pa.RecordBatch]:
        return pa.dataset.dataset(path).to_batches()

    def by_file() -> Iterator[pa.RecordBatch]:
        for file in sorted(path.iterdir()):
            yield from pa.parquet.ParquetFile(file).iter_batches(1 << 17)

    readers = [by_dataset, by_file] if path.is_dir() else [lambda: pa.csv.open_csv(path)]
    return min(timed(lambda reader=reader: sum(map(len, reader()))) for reader in readers)


def alone(function: Callable, *arguments: Any) -> Any:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, pa.set_cpu_count, (THREADS,)) as pool:
        return pool.submit(function, *arguments).result()


def report(label: str, rows: int, path: Path, warm_up: Path, repeats: int) -> tuple[float, float]:
    runs = [
        (*alone(measure_fit, path, warm_up, seed), alone(measure_read, path))
        for seed in range(repeats)
    ]
    seconds, _, reads, one_read = map(statistics.median, zip(*runs, strict=True))
    ratio = statistics.median(run[0] / run[3] for run in runs)
    megabytes = max(run[1] for run in runs)
    print(
        f"| {label} | {rows:,} | {seconds:.1f} | {megabytes:.0f} | {reads:.1f} | {one_read:.2f} |"
        f" {ratio:.2f} |",
        flush=True,
    )
    return seconds, megabytes


def main() -> None:
    def count(text: str) -> int:
        return int(float(text))

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", type=count, default=[5_000_000, 50_000_000])
    parser.add_argument("--csv-rows", type=count, default=1_000_000, help="0 leaves the CSV out")
    parser.add_argument("--repeats", type=count, default=3)
    arguments = parser.parse_args()

    print(
        f"{platform.machine()}, {os.cpu_count()} cores, pyarrow {pa.__version__}."
        f" Medians of {arguments.repeats} warm runs; the largest peak.\n"
    )
    print("| Format | Rows | Fit (s) | Peak (MB) | Reads | Arrow, once (s) | Fit ÷ one read |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: |")
    results = []
    with tempfile.TemporaryDirectory() as scratch:
        warm_up, csv = Path(scratch, "warm-up"), Path(scratch, "table.csv")
        alone(write_parquet, warm_up, 100_000)
        for rows in arguments.rows:
            with tempfile.TemporaryDirectory(dir=scratch) as folder:
                alone(write_parquet, path := Path(folder, "set"), rows)
                results.append(report("Parquet", rows, path, warm_up, arguments.repeats))
        if arguments.csv_rows:
            alone(write_csv, csv, arguments.csv_rows)
            report("CSV", arguments.csv_rows, csv, warm_up, arguments.repeats)
    if len(results) > 1:
        time_growth, memory_growth = np.divide(results[-1], results[0])
        print(
            f"\nFrom {arguments.rows[0]:,} to {arguments.rows[-1]:,} rows, time grows"
            f" {time_growth:.1f} × and peak memory {memory_growth:.2f} ×."
        )


if __name__ == "__main__":
    main()
