"""The error scale s(x) over the latent space."""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import require
from lvraster.intervals.growth import Growth
from lvraster.latent.regression import Position
from lvraster.loops.curves import sum_of_curves


def scale_terms(position: Position, with_distances: bool = False) -> np.ndarray:
    """What the learnt scale depends on, a row each: the prediction, log T² and log Q if asked for, and each score."""
    distances = [np.log(np.maximum(position.distances[:2], 1e-30))] if with_distances else []
    return np.vstack([position.estimate, *distances, position.scores])


@dataclass(frozen=True, eq=False)
class ErrorScale:
    """A learnt factor and its `growth`. The factor's log is a sum of piecewise-linear curves, one for each term.

    `knots` and `heights` are (terms, knots), and curves are flat beyond their outer knots. The sum is held within
    `limits`, so that no combination of terms unseen in training can give an absurd width. Models of format 1 have
    no growth, and curves in the distances instead.
    """

    knots: np.ndarray
    heights: np.ndarray
    limits: np.ndarray
    growth: Growth | None = None

    def __post_init__(self) -> None:
        require(
            self.knots.ndim == 2 and self.knots.shape == self.heights.shape and self.limits.shape == (2,),
            "the error scale's arrays do not fit together",
        )

    @classmethod
    def constant(cls) -> "ErrorScale":
        return cls(np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(2))

    @property
    def is_constant(self) -> bool:
        return self.growth is None and not self.knots.size

    @property
    def n_scores(self) -> int:
        return len(self.knots) - (1 if self.growth else 3)

    def __call__(self, position: Position) -> np.ndarray:
        learnt = self.learnt(position)
        return self.growth(position, learnt) if self.growth else learnt

    def learnt(self, position: Position) -> np.ndarray:
        terms = scale_terms(position, with_distances=self.growth is None)[: len(self.knots)]
        return np.exp(np.clip(sum_of_curves(terms, self.knots, self.heights), *self.limits.tolist()))
