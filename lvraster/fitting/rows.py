"""The rows of a fit."""

from dataclasses import dataclass

import numpy as np

from lvraster.intervals.plots import Plots


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """Preprocessed spectra `x`, and the measurements as `observed` and as modelled, `y`. Labels are integer codes."""

    x: np.ndarray
    y: np.ndarray
    observed: np.ndarray
    groups: np.ndarray
    sites: np.ndarray | None
    plots: Plots

    def __len__(self) -> int:
        return self.y.size

    def __getitem__(self, rows: np.ndarray) -> "TrainingRows":
        if rows.dtype == bool and rows.all():
            return self
        sites = None if self.sites is None else self.sites[rows]
        return TrainingRows(self.x[rows], self.y[rows], self.observed[rows], self.groups[rows], sites, self.plots[rows])

    @property
    def units(self) -> np.ndarray:
        """What the model should carry over to a new one of: sites if there are any, and otherwise groups."""
        return self.groups if self.sites is None else self.sites

    @property
    def are_independent(self) -> bool:
        return np.unique(self.groups).size >= 0.9 * len(self)
