"""Random streams that depend on what they are for, never on the grid or on the order of work."""

import numpy as np

from mvrs_sim.study.storage.versions import digest


def stream(seed: int, case: str, replication: int | None, purpose: str) -> np.random.Generator:
    """The generator for one purpose. `replication` is None for what all replications share."""
    entropy = int(digest(seed, case, replication, purpose), 16)
    # SFC64 is NumPy's fastest bit generator, which counts when every replication draws new data.
    return np.random.Generator(np.random.SFC64(entropy))
