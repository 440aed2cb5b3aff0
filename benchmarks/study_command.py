"""The time and the store's size of one study, beside those of another checkout.

    python benchmarks/study_command.py OTHER_CHECKOUT [ROUNDS]

The two take turns, each with one worker and a new folder, after a short run that compiles them.
"""

import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

COMMAND = [sys.executable, "-m", "mvrs_sim", "case=ueNormal", "sampler=mvrs_o", "n_jobs=1"]


def run(checkout, *keys):
    """The seconds that the command takes, and the bytes in its store."""
    with TemporaryDirectory() as folder:
        start = perf_counter()
        subprocess.run(
            [*COMMAND, *keys, "out=out"],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(checkout)},
            stdout=subprocess.DEVNULL,
            check=True,
        )
        seconds = perf_counter() - start
        files = filter(Path.is_file, Path(folder, "out", "store").rglob("*"))
        return seconds, sum(path.stat().st_size for path in files)


def main(other, rounds=2):
    checkouts = {"this": Path(__file__).resolve().parents[1], "other": Path(other).resolve()}
    for checkout in checkouts.values():
        run(checkout, "R=2")
    seconds = {name: [] for name in checkouts}
    sizes = {}
    for _ in range(int(rounds)):
        for name, checkout in checkouts.items():
            taken, sizes[name] = run(checkout)
            seconds[name].append(taken)
    for name in checkouts:
        print(f"{name}: {median(seconds[name]):.1f} s, a store of {sizes[name]:,} bytes")
    time_ratio = median(seconds["this"]) / median(seconds["other"])
    print(f"this / other: time {time_ratio:.2f}, store {sizes['this'] / sizes['other']:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
