"""The rows of a fit."""

from dataclasses import dataclass, replace

import numpy as np

from lvraster.intervals.held_out import Plots


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """Preprocessed spectra `x`, and the measurements as `observed` and as modelled, `y`. Labels are integer codes.

    There are `clusters` only where random folds would not stand for the map.
    """

    x: np.ndarray
    y: np.ndarray
    observed: np.ndarray
    groups: np.ndarray
    plots: Plots
    sites: np.ndarray | None
    site_names: tuple[str, ...]
    clusters: np.ndarray | None = None

    def __len__(self) -> int:
        return self.y.size

    def __getitem__(self, rows: np.ndarray) -> "TrainingRows":
        if rows.dtype == bool and rows.all():
            return self
        by_row = {name: part[rows] for name, part in vars(self).items() if isinstance(part, np.ndarray | Plots)}
        return replace(self, **by_row)  # type: ignore[arg-type]

    @property
    def units(self) -> np.ndarray:
        """What the model should carry over to a new one of: sites if there are any, and otherwise groups."""
        return self.groups if self.sites is None else self.sites

    @property
    def left_out_together(self) -> np.ndarray:
        """The labels of the hardest test: sites, clusters or else groups."""
        return self.clusters if self.sites is None and self.clusters is not None else self.units

    @property
    def suit_random_folds(self) -> bool:
        return self.sites is None and self.clusters is None

    @property
    def are_independent(self) -> bool:
        return self.clusters is None and np.unique(self.groups).size >= 0.9 * len(self)
