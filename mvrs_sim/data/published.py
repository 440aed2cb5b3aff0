"""Published data sets: finding or downloading the file, and building the design.

Each case's function takes `data_dir`. A file that is missing there is downloaded and its checksum
verified. A file that is there may be in any of several forms, so it is checked by its numbers of
rows and of positive labels.
"""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

from mvrs_sim.data.dataset import Dataset
from mvrs_sim.data.surrogate import with_surrogate
from mvrs_sim.errors import InputError, unknown_name

_TIMEOUT_SECONDS = 20


@dataclass(frozen=True)
class Download:
    """Where a table is. `files` names the forms that are read; the first is the one downloaded."""

    title: str
    files: tuple[str, ...]
    urls: tuple[str, ...]
    sha256: str
    megabytes: int

    def find(self, data_dir: Path) -> Path | None:
        """The first of `files` that is in the folder."""
        paths = (Path(data_dir, name) for name in self.files)
        return next((path for path in paths if path.is_file()), None)

    def how_to_get(self, folder: str) -> str:
        """Instructions for a download by hand, to end an error message."""
        return (
            f"download {self.urls[0]} ({self.megabytes} MB) and put it in {folder} "
            f"as {self.files[0]}"
        )

    def wrong_file(self, path: Path, fault: str) -> InputError:
        """The error for a file that is not the published table."""
        advice = self.how_to_get(str(path.parent))
        return InputError(
            f"{path} is not the published {self.title}: {fault}. Remove it, or {advice}"
        )


@dataclass(frozen=True)
class PublishedData(Download):
    """A published table of numbers, with the counts by which a file is known to be all of it."""

    rows: int
    features: int
    label_first: bool
    positive: int  # The label that is coded 1,
    positives: int  # and the number of rows that have it.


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
ADULT = Download(
    title="Adult",
    files=("adult.zip", "adult.data.gz", "adult.data"),
    urls=("https://archive.ics.uci.edu/static/public/2/adult.zip",),
    sha256="7537312dd56c2b98035880805ce99e68183a30ee468aa5329d6df0fbb3cc21bb",
    megabytes=1,
)
# Adult's two files, each with its number of rows and of incomes above $50,000.
ADULT_PARTS = {"adult.data": (32_561, 7_841), "adult.test": (16_281, 3_846)}
_ADULT_FIELDS = 15
_ADULT_COLUMNS = {
    "age": 0,
    "fnlwgt": 2,
    "education_num": 4,
    "capital_loss": 11,
    "hours_per_week": 12,
}
_ADULT_NUMBERS = (*_ADULT_COLUMNS.values(), 10)  # the last is capital_gain
_ADULT_CATEGORIES = {"workclass": 1, "marital_status": 5, "occupation": 6, "sex": 9}
_LEAST_LEVEL_ROWS = 1000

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
    return _covertype(*read(COVERTYPE, path, list(_COVERTYPE_COLUMNS.values())))


def covertype_labels(data_dir: Path) -> Dataset:
    """`covertype` less a tenth of its rows, which train a surrogate on all 54 features."""
    features, y = read(COVERTYPE, locate(COVERTYPE, data_dir), list(range(COVERTYPE.features)))
    data = _covertype(features.take(list(_COVERTYPE_COLUMNS.values()), axis=1), y)
    area = features[:, 10:14].argmax(axis=1)  # The file has these two as dummies.
    soil = features[:, 14:].argmax(axis=1)
    return with_surrogate(data, [*features.T[:10], area, soil], every=10)


def _covertype(X: np.ndarray, y: np.ndarray) -> Dataset:
    """The case's table, with each column of X scaled in place."""
    X /= _root_mean_square(X)
    return Dataset(X, y, tuple(_COVERTYPE_COLUMNS))


def susy(data_dir: Path) -> Dataset:
    """Signal against background, on the 18 standardised features."""
    path = locate(SUSY, data_dir)
    X, y = read(SUSY, path, list(range(SUSY.features)))
    X -= X.mean(axis=0)
    X /= _root_mean_square(X)
    return Dataset(X, y, _SUSY_COLUMNS)


def adult(data_dir: Path, rows: str = "all", scaled: bool = True) -> Dataset:
    """An income above $50,000, on five covariates, each divided by its SD if `scaled`.

    `rows` is "all", or "train" to leave out UCI's test file.
    """
    if rows not in ("all", "train"):
        raise unknown_name("rows of adult", rows, ("all", "train"))
    path = locate(ADULT, data_dir)
    parts = list(ADULT_PARTS) if rows == "all" else ["adult.data"]
    table = np.concatenate([_adult_part(path, part) for part in parts])
    X = table[:, :-1]
    scale = X.std(axis=0, ddof=1) if scaled else 1
    return Dataset(X / scale, table[:, -1].copy(), tuple(_ADULT_COLUMNS))


def adult_categories(data_dir: Path) -> Dataset:
    """`adult` with dummies for four of its categories.

    The reference is a category's commonest level, together with any level of under 1000 rows and
    the unknown one. With those apart, hardly any sample of 1500 rows would have a finite fit.
    """
    data = adult(data_dir)
    features = _adult_features(data_dir)
    dummies = {}
    for name, position in _ADULT_CATEGORIES.items():
        levels, counts = np.unique(features[position], return_counts=True)
        has_dummy = (counts >= _LEAST_LEVEL_ROWS) & (counts < counts.max()) & (levels != b"?")
        for level in levels[has_dummy]:
            dummies[f"{name}[{level.decode()}]"] = features[position] == level
    X = np.column_stack([data.X, *dummies.values()])
    return Dataset(X, data.y, (*_ADULT_COLUMNS, *dummies))


def adult_labels(data_dir: Path) -> Dataset:
    """`adult` less a third of its rows, which train a surrogate on all 14 features."""
    return with_surrogate(adult(data_dir), _adult_features(data_dir), every=3)


def adult_poor_labels(data_dir: Path) -> Dataset:
    """`adult_labels` in which each row has the surrogate of the row before it."""
    data = adult_labels(data_dir)
    assert data.surrogate is not None
    return replace(data, surrogate=np.roll(data.surrogate, 1))


def _adult_features(data_dir: Path) -> list[np.ndarray]:
    """The 14 features of all rows, as numbers or as bytes."""
    path = locate(ADULT, data_dir)
    records = [record for part in ADULT_PARTS for record in _adult_records(path, part)[1]]
    *features, _ = zip(*records, strict=True)
    return [
        np.array(cells, float) if j in _ADULT_NUMBERS else np.char.strip(np.array(cells, bytes))
        for j, cells in enumerate(features)
    ]


def _adult_records(found: Path, part: str) -> tuple[Path, list[list[bytes]]]:
    """The file that holds a part, which is a zip or has the part's name, and each row's fields."""
    from mvrs_sim.io.archives import byte_blocks

    path = found.with_name(found.name.replace("adult.data", part))
    if not path.is_file():
        raise InputError(f"{path} is missing: " + ADULT.how_to_get(str(path.parent)))
    lines = b"".join(byte_blocks(path, part)).splitlines()
    records = [line.split(b",") for line in lines]
    # This leaves out empty lines, and the test file's title.
    return path, [fields for fields in records if len(fields) == _ADULT_FIELDS]


def _adult_part(found: Path, part: str) -> np.ndarray:
    """One file's rows, with the five covariates and then the label, once its counts are right."""
    path, records = _adult_records(found, part)
    try:
        table = [  # The test file's labels end in a full stop.
            [*(float(fields[j]) for j in _ADULT_COLUMNS.values()), b">50K" in fields[-1]]
            for fields in records
        ]
    except ValueError:
        raise ADULT.wrong_file(path, f"{part} has text in a column of numbers") from None
    counts = len(table), sum(row[-1] for row in table)
    if counts != ADULT_PARTS[part]:
        size = "{:,} rows with {:,} high incomes".format
        raise ADULT.wrong_file(path, f"{part} has {size(*counts)}, not {size(*ADULT_PARTS[part])}")
    return np.array(table)


def locate(source: Download, data_dir: Path) -> Path:
    """Find the file in `data_dir`, or download it there. Only a verified download is kept."""
    if path := source.find(data_dir):
        return path
    import pooch

    faults = []
    for url in source.urls:
        try:
            return Path(
                pooch.retrieve(url, source.sha256, source.files[0], data_dir, downloader=_download)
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

    wrong_file = partial(source.wrong_file, path)
    names, batches = read_numbers(path)
    if len(names) != source.features + 1:
        raise wrong_file(f"it has {len(names)} columns, not {source.features + 1}")
    label_first = source.label_first or names[0] == "y"  # As LIBSVM text has it.

    X = np.empty((source.rows, len(features)))
    y = np.empty(source.rows)
    end = 0
    for batch in batches:
        start = end
        end += len(batch)
        if end <= source.rows:
            X[start:end] = batch[:, np.add(features, label_first)]
            y[start:end] = batch[:, 0 if label_first else -1] == source.positive
    if end != source.rows:
        raise wrong_file(f"it has {end:,} rows, not {source.rows:,}")
    count = int(y.sum())
    if count != source.positives:
        raise wrong_file(
            f"{count:,} rows have the label {source.positive}, not {source.positives:,}"
        )
    return X, y


def _root_mean_square(X: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", X, X) / len(X))


def _download(url: str, draft: str, cache: object) -> None:
    """The downloader that pooch calls, with a progress bar and a time limit."""
    import pooch

    # pooch makes its draft readable by the owner alone. A new file gets the usual permissions.
    Path(draft).unlink()
    pooch.HTTPDownloader(progressbar=True, timeout=_TIMEOUT_SECONDS)(url, draft, cache)


def _download_fault(error: Exception) -> str:
    """Why a download failed, in a few words."""
    if not isinstance(error, OSError):
        return "wrong checksum"
    response = getattr(error, "response", None)
    if response is not None:
        return f"HTTP {response.status_code}"
    return error.strerror or "no answer, or the connection broke"
