"""A uniform sample of a table whose length is not yet known, from which a fit can start.

Each row draws a uniform number. The sample is the rows whose numbers are below a share, and the
share is lowered as the table turns out to be long.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mvrs_sim.io.source import Key

SAMPLE_ROWS = 50_000
# A longer table needs a closer start, if one exact pass is to be enough.
LEAST_SHARE = 1 / 25
MAX_SAMPLE_CELLS = 1 << 22


@dataclass(frozen=True)
class Drawn:
    """The rows of one chunk whose `uniforms` are below `share`."""

    rows: pa.Table
    uniforms: np.ndarray
    share: float

    def below(self, share: float) -> "Drawn":
        if share >= self.share:
            return self
        kept = self.uniforms < share
        return Drawn(self.rows.filter(kept), self.uniforms[kept], share)


def draw(seed: int, n_parts: int, remote: bool, key: Key, rows: pa.Table) -> Drawn:
    """Draw from one chunk, without knowing how many follow.

    The table's length is guessed by supposing that each of its parts ends with such a chunk.
    """
    _, place_in_part = key
    guessed_length = n_parts * (place_in_part + 1) * len(rows)
    share = min(1, SAMPLE_ROWS / guessed_length)
    if not remote:  # a cluster should send little back
        share = max(share, LEAST_SHARE)
    uniforms = np.random.default_rng([seed, *key]).random(len(rows), np.float32)
    chosen = np.flatnonzero(uniforms < share)
    return Drawn(rows.take(chosen), uniforms[chosen], share)


class Sample:
    """Gathers what the chunks drew, in bounded memory."""

    def __init__(self) -> None:
        self.parts: list[Drawn] = []
        self.share = 1.0

    def add(self, drawn: Drawn) -> None:
        """Take in one chunk's rows, and lower the share if the sample has grown too large."""
        self.parts.append(drawn)
        self.share = min(self.share, drawn.share)
        max_rows = MAX_SAMPLE_CELLS / drawn.rows.num_columns
        if sum(len(part.uniforms) for part in self.parts) > max_rows:
            # Thin to three quarters, so that this is not needed again at once.
            n = sum(int(np.sum(part.uniforms < self.share)) for part in self.parts)
            self.share *= min(1, 0.75 * max_rows / max(n, 1))
            self.parts = [part.below(self.share) for part in self.parts]

    def tables(self) -> list[pa.Table]:
        """The sample's rows, or none if a very wide table or very unequal parts left too few."""
        tables = [part.below(self.share).rows for part in self.parts]
        enough = self.share == 1 or sum(map(len, tables)) >= SAMPLE_ROWS / 4
        return list(filter(len, tables)) if enough else []
