"""The paper's two real data sets: finding or downloading the file, and building the design."""

from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

from mvrs_sim.data.dataset import Dataset
from mvrs_sim.errors import InputError

_TIMEOUT_SECONDS = 20


@dataclass(frozen=True)
class PublishedData:
    """A published table. `files` names the forms that are read; the first is the one downloaded."""

    title: str
    rows: int
    features: int
    label_first: bool
    positive: int  # The label that is coded 1,
    positives: int  # and the number of rows that have it.
    files: tuple[str, ...]
    urls: tuple[str, ...]
    sha256: str
    megabytes: int

    def find(self, data_dir: Path) -> Path | None:
        paths = (Path(data_dir, name) for name in self.files)
        return next((path for path in paths if path.is_file()), None)

    def how_to_get(self, folder: str) -> str:
        return (
            f"download {self.urls[0]} ({self.megabytes} MB) and put it in {folder} "
            f"as {self.files[0]}"
        )


COVERTYPE = PublishedData(
    title="Covertype",
    rows=581_012,
    features=54,
    label_first=False,
    positive=2,
    positives=283_301,
    files=("covtype.data.gz", "covtype.data", "covertype.zip", "covtype.libsvm.binary.bz2"),
    urls=(
        "https://archive.ics.uci.edu/ml/machine-learning-databases/covtype/covtype.data.gz",
        "https://ndownloader.figshare.com/files/5976039",
    ),
    sha256="614360d0257557dd1792834a85a1cdebfadc3c4f30b011d56afee7ffb5b15771",
    megabytes=11,
)
SUSY = PublishedData(
    title="SUSY",
    rows=5_000_000,
    features=18,
    label_first=True,
    positive=1,
    positives=2_287_827,
    files=("susy.zip", "SUSY.csv.gz", "SUSY.csv", "SUSY.xz"),
    urls=("https://archive.ics.uci.edu/static/public/279/susy.zip",),
    sha256="dd20f2a756677d369415ef0596c89266e2c5a175958056c22a36cb5321754169",
    megabytes=922,
)

# The ten quantitative features less Hillshade_Noon, by position: the paper's table has ten
# coefficients with the intercept, and this design gives its errors.
_COVERTYPE_COLUMNS = {
    "Elevation": 0,
    "Aspect": 1,
    "Slope": 2,
    "Horizontal_Distance_To_Hydrology": 3,
    "Vertical_Distance_To_Hydrology": 4,
    "Horizontal_Distance_To_Roadways": 5,
    "Hillshade_9am": 6,
    "Hillshade_3pm": 8,
    "Horizontal_Distance_To_Fire_Points": 9,
}
_SUSY_COLUMNS = (
    *(f"lepton{i}_{part}" for i in (1, 2) for part in ("pT", "eta", "phi")),
    *("missing_energy_magnitude", "missing_energy_phi", "MET_rel", "axial_MET", "M_R", "M_TR_2"),
    *("R", "MT2", "S_R", "M_Delta_R", "dPhi_r_b", "cos_theta_r1"),
)


def covertype(data_dir: Path) -> Dataset:
    """Lodgepole Pine (class 2) against the rest, on nine columns scaled to a mean square of 1."""
    path = locate(COVERTYPE, data_dir)
    X, y = read(COVERTYPE, path, list(_COVERTYPE_COLUMNS.values()))
    X /= _root_mean_square(X)
    return Dataset(X, y, tuple(_COVERTYPE_COLUMNS))


def susy(data_dir: Path) -> Dataset:
    """Signal against background, on the 18 standardised features."""
    path = locate(SUSY, data_dir)
    X, y = read(SUSY, path, list(range(SUSY.features)))
    X -= X.mean(axis=0)
    X /= _root_mean_square(X)
    return Dataset(X, y, _SUSY_COLUMNS)


def locate(source: PublishedData, data_dir: Path) -> Path:
    """Find the file in `data_dir`, or download it there. Only a verified download is kept."""
    if path := source.find(data_dir):
        return path
    import pooch

    faults = []
    for url in source.urls:
        downloader = pooch.HTTPDownloader(progressbar=True, timeout=_TIMEOUT_SECONDS)
        try:
            return Path(
                pooch.retrieve(url, source.sha256, source.files[0], data_dir, downloader=downloader)
            )
        except (OSError, ValueError) as error:
            faults.append(f"{urlsplit(url).netloc}: {_download_fault(error)}")
    raise InputError(
        f"{source.title} is not in data_dir and could not be fetched ({'; '.join(faults)}): "
        + source.how_to_get(str(data_dir))
    )


def read(source: PublishedData, path: Path, features: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Read some features and the 0/1 response, refusing any table but the whole published one."""
    from mvrs_sim.io.files import read_numbers

    def refuse(fault: str) -> InputError:
        advice = source.how_to_get(str(path.parent))
        return InputError(
            f"{path} is not the published {source.title}: {fault}. Remove it, or {advice}"
        )

    names, batches = read_numbers(path)
    if len(names) != source.features + 1:
        raise refuse(f"it has {len(names)} columns, not {source.features + 1}")
    label_first = source.label_first or names[0] == "y"  # As LIBSVM text has it.

    X, y = np.empty((source.rows, len(features))), np.empty(source.rows)
    end = 0
    for batch in batches:
        start, end = end, end + len(batch)
        if end <= source.rows:
            X[start:end] = batch[:, np.add(features, label_first)]
            y[start:end] = batch[:, 0 if label_first else -1] == source.positive
    if end != source.rows:
        raise refuse(f"it has {end:,} rows, not {source.rows:,}")
    if (count := int(y.sum())) != source.positives:
        raise refuse(f"{count:,} rows have the label {source.positive}, not {source.positives:,}")
    return X, y


def _root_mean_square(X: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", X, X) / len(X))


def _download_fault(error: Exception) -> str:
    if not isinstance(error, OSError):
        return "wrong checksum"
    if (response := getattr(error, "response", None)) is not None:
        return f"HTTP {response.status_code}"
    return error.strerror or "no answer, or the connection broke"
