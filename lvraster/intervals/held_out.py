"""Measured rows, as seen by a regression and an error scale that were not fitted on them."""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import require
from lvraster.intervals.plots import Plots
from lvraster.latent.regression import SUMMARY_ROWS, Position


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
