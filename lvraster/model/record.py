"""What a model remembers of its fit."""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import require, require_choice
from lvraster.latent.regression import Position


@dataclass(frozen=True, eq=False)
class FitRecord:
    """`rmse_by_count` is cross-validated, for 1, 2, ... components.

    `columns` are the names of a data frame's columns, if the fit was given one. `marks` holds each training row's
    first score and Q, by which it can be recognised.
    """

    method: str
    standardize: bool
    kernel_width: float | None
    ridge: float
    rmse_by_count: np.ndarray
    n_groups: int
    columns: tuple[str, ...]
    marks: np.ndarray
    version: str

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("blend", "pls", "pcr", "kpls", "kpcr"))
        require(self.marks.ndim == 2 and len(self.marks) == 2 and self.n_rows, "the training rows' marks are malformed")

    @property
    def n_rows(self) -> int:
        return self.marks.shape[1]

    def count_seen(self, position: Position) -> int:
        """How many of these spectra the regression was fitted on."""
        known, marks = self.marks[:, np.argsort(self.marks[0])], marks_of(position)
        nearest = np.searchsorted((known[0, 1:] + known[0, :-1]) / 2, marks[0])
        return int(np.isclose(marks, known[:, nearest], rtol=1e-6, atol=0).all(axis=0).sum())


def marks_of(position: Position) -> np.ndarray:
    return np.array([position.scores[0], position.distances[1]])
