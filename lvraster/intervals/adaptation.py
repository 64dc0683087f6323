"""The error scale and the novelty of a model that has been adapted to local plots."""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import require
from lvraster.intervals.growth import grown
from lvraster.intervals.line import Line
from lvraster.intervals.novelty import NoveltyLimits
from lvraster.intervals.scale import ErrorScale
from lvraster.latent.regression import Position

# The local limits are generous, so a spectrum at half of them is already unusual.
_USUAL_NOVELTY = 0.5


@dataclass(frozen=True, eq=False)
class Original:
    """What the model knew before it met local plots. A published one has no limits, and may have no typical error."""

    scale: ErrorScale
    limits: NoveltyLimits | None
    usual_spread: float
    typical_error: float | None
    had_skill: bool

    def __post_init__(self) -> None:
        require(self.usual_spread > 0 and (self.typical_error or 0) >= 0, "the original model's errors are malformed")

    def spread(self, position: Position) -> np.ndarray:
        """How noisy each spectrum is, beside a usual one.

        Much of the distance from the training spectra is the site's own, and the offset takes up its effect. So
        growth counts only by its root, while what was learnt about the noise counts in full.
        """
        learnt = self.scale.learnt(position) if self.scale.growth else 1
        return np.sqrt(self.scale(position) * learnt) / self.usual_spread


@dataclass(frozen=True, eq=False)
class Adaptation:
    """Takes positions whose estimate the `line` has corrected. Calling it gives the error scale.

    A spectrum is known if it was before, or if it is both within `reach` of a local plot (a squared distance) and
    no stranger to the original model than `known_novelty`. `spectra` are the local rows', preprocessed.
    """

    original: Original
    line: Line
    reach: float
    known_novelty: float
    usual_scale: float
    spectra: np.ndarray
    observed: np.ndarray
    groups: np.ndarray

    def __post_init__(self) -> None:
        require(
            min(self.reach, self.known_novelty, self.usual_scale) > 0
            and self.spectra.ndim == 2
            and self.observed.shape == self.groups.shape == self.spectra.shape[:1],
            "the adaptation's plots are malformed",
        )

    @property
    def n_plots(self) -> int:
        return np.unique(self.groups).size

    def novelty(self, position: Position) -> np.ndarray:
        local = position.to_local_plots / self.reach
        if self.original.limits is None:
            return local
        before = self.original.limits(position)
        return np.minimum(before, np.maximum(before / self.known_novelty, local))

    def __call__(self, position: Position) -> np.ndarray:
        before = position.with_estimate(self.line.undo(position.estimate))
        deviation = self.line.deviation(before.estimate, self.original.spread(before))
        return grown(deviation, self.novelty(position), _USUAL_NOVELTY, self.usual_scale)
