"""A case: a function that simulates or reads a table, and the model to fit to it.

`Case` calls the function, checks the table that it gives, and makes that table read-only.

A *key* is a hash by which stored results are found again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mvrs_sim.data.dataset import Dataset
from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.models import Loss
from mvrs_sim.study.config.definitions import LABELS
from mvrs_sim.study.config.user_code import NamedCode, describe, protected, users_code
from mvrs_sim.study.storage.versions import digest, digest_array, digest_file

if TYPE_CHECKING:
    from mvrs_sim.models.general import Model
    from mvrs_sim.models.problem import Problem

# The keys of a definition that the study reads. The others are arguments of the case's function.
CASE_KEYS = ("function", "model", "N", "k", "ridge", "mixing")


@dataclass(frozen=True, eq=False)
class Case:
    """A case with one value of each setting. None leaves a setting to the table or the model."""

    name: str
    data: NamedCode  # the function that gives the table
    data_dir: Path  # where published tables are kept
    model: str | NamedCode  # a built-in's name, or a user's class
    N: int | None  # N and k serve unless the study sets its own.
    k: int
    ridge: float | None
    mixing: float | None
    paid: bool = False  # whether a method may see only the labels that it asks for

    @property
    def simulated(self) -> bool:
        """Whether the table is simulated, which it is if the case's function takes `rng`."""
        return "rng" in self.data.parameters()

    @property
    def file(self) -> Path | None:
        """The user's file or folder, if the package reads the table from one."""
        return self.data.settings.get("path") if self.data.is_built_in else None

    @property
    def reads_users_table(self) -> bool:
        """Whether its table is neither simulated nor one of the published ones."""
        return not self.simulated and (bool(self.file) or not self.data.is_built_in)

    @property
    def model_key(self) -> str:
        """A hash of the model, the ridge, the mixing share, and whether labels are paid for."""
        model = self.model if isinstance(self.model, str) else self.model.key
        return digest(model, self.ridge, self.mixing, self.paid)

    @property
    def settings(self) -> dict[str, Any]:
        """The values of the case's settings, under names such as "case.rho"."""
        settings: dict[str, Any] = {"labels": "paid" if self.paid else "free", **self.data.settings}
        settings["model"] = self.model
        if isinstance(self.model, NamedCode):
            settings |= {f"model.{key}": value for key, value in self.model.settings.items()}
        settings |= {"ridge": self.ridge, "mixing": self.mixing}
        return {f"case.{key}": value for key, value in settings.items()}

    def check(self) -> None:
        """Refuse a function with the wrong arguments, and any setting that it does not take."""
        owner = f"case {self.name}"
        if self.simulated and "N" not in self.data.parameters():
            raise InputError(f"the function of {owner} takes `rng`, so it must also take `N`")
        if "labels" in self.data.settings.keys() - self.data.parameters():
            raise unknown_name("value of case.labels:", self.data.settings["labels"], LABELS)
        drawn = ("N", "rng") if self.simulated else ()
        self.data.check_settings(owner, (*drawn, "model", "data_dir"), (*CASE_KEYS, "labels"))

    def loss(self) -> Any:
        """The model as an object: a `Loss` or a `Model`."""
        from mvrs_sim.models.general import Model, get_model  # late, as it loads numba

        if isinstance(self.model, str):
            return get_model(self.model)
        loss = self.model.load()
        if isinstance(loss, Loss | Model):
            return loss
        if not (isinstance(loss, type) and issubclass(loss, Loss | Model)):
            name = self.model.name
            raise InputError(f"the model {name} must be a subclass of mvrs_sim.Loss or Model")
        self.model.check_settings(f"model {self.model.name}", (), ())
        try:
            return self.model.bound()()
        except Exception as error:
            raise InputError(f"cannot make model {self.model.name}: {describe(error)}") from error

    def simulate(self, N: int, rng: np.random.Generator) -> Dataset:
        """Draw a table of N rows."""
        data = self._call(N=N, rng=rng)
        if len(data.y) != N:
            raise InputError(f"case {self.name} gave {len(data.y)} rows when asked for N = {N}")
        return data

    def read(self) -> tuple[Dataset, str]:
        """The table, and a key for it that is the same on any processor."""
        if self.file:
            before = self.file_key()
            data = self._call()
            if self.file_key() != before:
                raise InputError(f"{self.file} changed while it was being read")
            return data, before
        data = self._call()
        return data, fingerprint(data)

    def file_key(self) -> str:
        """A digest of the file's bytes, and of the code and settings that make a table of them."""
        from mvrs_sim.io.folders import data_files

        path = self.data.settings["path"]
        files = {str(x.relative_to(path.parent)): digest_file(x) for x in data_files(path)}
        reader = replace(self.data, settings={**self.data.settings, "path": files})
        return digest(reader.key, self.model_key)

    def problem(self, data: Dataset) -> "Problem":
        """The fit of this case's model to a table."""
        from mvrs_sim.models.problem import Problem

        return Problem.from_arrays(
            data.X,
            data.y,
            self.loss(),
            columns=data.columns,
            offset=data.offset,
            ridge=self.ridge,
            intercept=data.intercept,
        )

    def _call(self, **arguments: Any) -> Dataset:
        """Call the case's function, with `model` and `data_dir` if it takes them."""
        loss = self.loss()
        offered = {"model": loss, "data_dir": self.data_dir}
        arguments |= {k: v for k, v in offered.items() if k in self.data.parameters()}
        with users_code(f"case {self.name} failed to make its data"):
            data = self.data.bound()(**arguments)
        try:
            return _checked(data, loss)
        except (ValueError, TypeError) as error:
            raise InputError(f"case {self.name}: {error}") from error


def frame_reader(frame: object) -> Callable[..., Dataset]:
    """Make a case's function that builds its table from a data frame and a formula."""

    def data_frame(formula: str, model: Any, coded: bool = True, **options: Any) -> Dataset:
        from mvrs_sim.data.file import load_dataset

        table: Any = frame
        return load_dataset(table, formula, model, coded=coded, **options)

    return data_frame


def fingerprint(data: Dataset) -> str:
    """A key for the content of a table."""
    arrays = [*_parts(data.X).values(), data.y, data.theta, data.offset, data.surrogate]
    described = [
        None if x is None else (x.shape, x.dtype.str, x.flags.c_contiguous, digest_array(x))
        for x in arrays
    ]
    return digest(described, data.columns, data.intercept)


def take_rows(data: Dataset, rows: np.ndarray) -> Dataset:
    """A read-only table of some of the rows."""
    parts = {name: getattr(data, name) for name in ("X", "y", "offset", "surrogate")}
    return replace(data, **{name: _frozen(x[rows]) for name, x in parts.items() if x is not None})


def _parts(X: Any) -> dict[str, np.ndarray]:
    """The arrays that hold X: itself if it is dense, or else its numbers and categories' codes."""
    if isinstance(X, np.ndarray):
        return {"X": X}
    return {name: part for name, part in vars(X).items() if isinstance(part, np.ndarray)}


def _checked(data: object, loss: "Loss | Model") -> Dataset:
    """The same table as read-only float arrays, once it is known to suit the model."""
    from mvrs_sim.data.surrogate import check_surrogate
    from mvrs_sim.io import arrays
    from mvrs_sim.models.families import family_of
    from mvrs_sim.models.general import checked_response

    if not isinstance(data, Dataset):
        raise TypeError(f"its function must return a mvrs_sim.Dataset, not {type(data).__name__}")
    arrays.check_aligned(X=data.X, y=data.y, offset=data.offset, surrogate=data.surrogate)
    X, names = arrays.as_matrix(data.X)
    offset, surrogate = (
        None if column is None else arrays.as_column(column, name, len(X))
        for name, column in [("offset", data.offset), ("surrogate", data.surrogate)]
    )
    columns = names if data.columns is None else [str(name) for name in data.columns]
    if columns is not None and len(columns) != X.shape[1]:
        raise ValueError(f"X has {X.shape[1]} columns, but {len(columns)} are named")
    arrays.check_finite(X, columns)
    family = family_of(loss)
    if family.takes_several_responses:
        y = checked_response(family.loss, data.y, len(X))
    else:
        y = arrays.as_column(data.y, "y", len(X))
        arrays.check_domain(y, family.loss)
        if surrogate is not None:
            check_surrogate(surrogate, loss.limits)
    theta = None if data.theta is None else np.asarray(data.theta, float)
    parts = {"X": X, "y": y, "theta": theta, "offset": offset, "surrogate": surrogate}
    frozen = {name: _frozen(part) for name, part in parts.items()}
    return Dataset(**frozen, columns=columns, intercept=bool(data.intercept))


def _frozen(array: Any) -> Any:
    """A read-only view, so that one sampler cannot change the data that the others see."""
    if array is None or isinstance(array, np.ndarray):
        return protected(array)
    return replace(array, **protected(_parts(array)))
