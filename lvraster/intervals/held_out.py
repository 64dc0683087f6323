"""Measured rows: what they are called, where they lie, and how a model that was not fitted on them sees them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import LVRasterError, require, warn
from lvraster.intervals.conformal import group_weights
from lvraster.latent.regression import SUMMARY_ROWS, Position


@dataclass(frozen=True, eq=False)
class Plots:
    """A text for each row, and (rows, 2) x and y or longitude and latitude. `crs` is any text that PROJ reads."""

    ids: np.ndarray
    coordinates: np.ndarray | None = None
    crs: str | None = None

    def __post_init__(self) -> None:
        points = self.coordinates
        require(
            points is None or (points.shape == (self.ids.size, 2) and np.isfinite(points).all()),
            f"The coordinates must be a finite x and y for each of the {self.ids.size} rows.",
        )

    @classmethod
    def unknown(cls, count: int) -> "Plots":
        return cls(np.array([f"row {number}" for number in range(1, count + 1)], dtype=object))

    @classmethod
    def of(cls, count: int, ids: ArrayLike | None, coordinates: ArrayLike | None, crs: Any) -> "Plots":
        names = cls.unknown(count).ids if ids is None else np.asarray(ids, dtype=object).ravel()
        require(names.size == count, f"Found {names.size} ids for {count} rows. Give one a row.")
        require(crs is None or coordinates is not None, "Found a crs but no coordinates. Give both, or neither.")
        try:
            points = None if coordinates is None else np.array(coordinates, dtype=float)
        except (TypeError, ValueError) as error:
            raise LVRasterError(f"The coordinates must be (rows, 2) numbers: {error}.") from error
        texts = np.array([" ".join(str(name).split()) for name in names], dtype=object)
        return cls(texts, points, None if crs is None else f"EPSG:{crs}" if isinstance(crs, int) else str(crs))

    def __getitem__(self, rows: np.ndarray) -> "Plots":
        return Plots(self.ids[rows], None if self.coordinates is None else self.coordinates[rows], self.crs)

    def followed_by(self, others: "Plots") -> "Plots":
        if not self.ids.size:
            return others
        ids = np.concatenate([self.ids, others.ids])
        if self.coordinates is not None and others.coordinates is not None and self.crs == others.crs:
            return Plots(ids, np.vstack([self.coordinates, others.coordinates]), self.crs)
        if self.coordinates is not None or others.coordinates is not None:
            warn("Not all plots have positions in one CRS, so the model keeps none. Adapt on all of them at once.")
        return Plots(ids)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Each row's measurement, position and error scale. Rows that share a code in `groups` count as one."""

    observed: np.ndarray
    position: Position
    scale: np.ndarray
    groups: np.ndarray
    plots: Plots

    def __post_init__(self) -> None:
        require(
            self.position.values.ndim == 2
            and self.observed.shape
            == self.scale.shape
            == self.groups.shape
            == self.plots.ids.shape
            == self.position.values.shape[1:]
            and self.observed.dtype.kind == "f"
            and np.all(self.scale > 0),
            "the calibration rows' arrays do not fit together",
        )

    @classmethod
    def none(cls) -> "HeldOut":
        empty, position = np.empty(0), Position(np.empty((SUMMARY_ROWS + 1, 0)))
        return cls(empty, position, empty, np.empty(0, int), Plots.unknown(0))

    def __len__(self) -> int:
        return self.observed.size

    def __getitem__(self, rows: np.ndarray) -> "HeldOut":
        return HeldOut(self.observed[rows], self.position[rows], self.scale[rows], self.groups[rows], self.plots[rows])

    @property
    def n_groups(self) -> int:
        return np.unique(self.groups).size


@dataclass(frozen=True)
class Skill:
    rmse: float
    r2: float
    is_real: bool

    @classmethod
    def of(cls, observed: np.ndarray, predicted: np.ndarray, groups: np.ndarray) -> "Skill":
        """A modest R² counts only if it beats the mean beyond chance; selection alone can buy that much."""
        squared = np.square(predicted - observed)
        r2 = float(1 - squared.mean() / observed.var()) if np.ptp(observed) else np.nan
        index = np.unique(groups, return_inverse=True)[1]
        gain = np.bincount(index, group_weights(groups) * (np.square(observed - observed.mean()) - squared))
        is_real = r2 >= 0.4 or (r2 >= 0.1 and gain.mean() > 1.64 * gain.std() / np.sqrt(gain.size))
        return cls(float(np.sqrt(squared.mean())), r2, bool(is_real))
