"""What measured rows are called, and where they lie."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import LVRasterError, require, warn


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
