"""What a model remembers of its fit."""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import require, require_choice, warn
from lvraster.latent.regression import Position


@dataclass(frozen=True)
class Publication:
    """The file that a model was imported from, and what its authors say of it."""

    file: str
    members: int
    n_components: int | None
    rmse: float | None
    r2: float | None


@dataclass(frozen=True, eq=False)
class FitRecord:
    """`rmse_by_count` is cross-validated, for 1, 2, ... components.

    `marks` holds each training row's first score and Q, by which it can be recognised. `suspects` are the ids of rows
    whose measurement looked wrong.
    """

    method: str
    standardize: bool
    kernel_width: float | None
    ridge: float
    rmse_by_count: np.ndarray
    n_groups: int
    marks: np.ndarray
    version: str
    publication: Publication | None = None
    suspects: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require_choice(
            "method", self.method, ("published",) if self.publication else ("blend", "pls", "pcr", "kpls", "kpcr")
        )
        require(
            self.marks.ndim == 2 and len(self.marks) == 2 and (self.n_rows or self.publication),
            "the training rows' marks are malformed",
        )

    @property
    def n_rows(self) -> int:
        return self.marks.shape[1]

    def warn_of_seen(self, position: Position, also_seen: np.ndarray | bool = False) -> bool:
        """Whether the regression was fitted on any of these spectra, or they are marked as `also_seen`."""
        if count := np.sum(self._are_seen(position) | also_seen):
            warn(
                f"{count} of these {position.estimate.size} spectra are ones that the model was fitted on. They "
                "flatter it, and void any guarantee. Use rows that it has not seen."
            )
        return bool(count)

    def _are_seen(self, position: Position) -> np.ndarray:
        if not self.n_rows:
            return np.zeros(position.estimate.size, bool)
        known, marks = self.marks[:, np.argsort(self.marks[0])], marks_of(position)
        nearest = np.searchsorted((known[0, 1:] + known[0, :-1]) / 2, marks[0])
        return np.isclose(marks, known[:, nearest], rtol=1e-6, atol=0).all(axis=0)


def marks_of(position: Position) -> np.ndarray:
    return np.array([position.scores[0], position.distances[1]])
