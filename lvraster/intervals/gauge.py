"""What a model can tell of a spectrum before it is measured: how large an error to expect, and how novel it is.

An adapted model's gauge adds what its local plots have shown.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lvraster.errors import require
from lvraster.intervals.line import Line
from lvraster.intervals.novelty import NoveltyLimits
from lvraster.intervals.scale import ErrorScale, grown
from lvraster.latent.regression import Correction, Position

# The local limits are generous, so a spectrum at half of them is already unusual.
_USUAL_NOVELTY = 0.5


@dataclass(frozen=True, eq=False)
class Gauge:
    """The error scale and the novelty, as a fit leaves them. A published model has no spectra to give `limits`."""

    curves: ErrorScale
    limits: NoveltyLimits | None

    def scale(self, position: Position) -> np.ndarray:
        return self.curves(position)

    @property
    def novelty(self) -> Callable[[Position], np.ndarray] | None:
        return self.limits

    @property
    def correction(self) -> Correction | None:
        return None

    @property
    def is_constant(self) -> bool:
        return self.curves.is_constant


@dataclass(frozen=True, eq=False)
class Original:
    """How a model did before it met local plots. A published one may have no typical error."""

    usual_spread: float
    typical_error: float | None
    had_skill: bool

    def __post_init__(self) -> None:
        require(self.usual_spread > 0 and (self.typical_error or 0) >= 0, "the original model's errors are malformed")

    def spread(self, gauge: Gauge, position: Position) -> np.ndarray:
        """How noisy each spectrum is, beside a usual one.

        Much of the distance from the training spectra is the site's own, and the offset takes up its effect. So
        growth counts only by its root, while what was learnt about the noise counts in full.
        """
        learnt = gauge.curves.learnt(position) if gauge.curves.growth else 1
        return np.sqrt(gauge.curves(position) * learnt) / self.usual_spread


@dataclass(frozen=True, eq=False)
class Adaptation(Gauge):
    """The fit's gauge, and all that local plots add to it. It takes positions whose estimate the `line` has corrected.

    A spectrum is known if it was before, or if it is both within `reach` of one of the `anchors` (a squared distance)
    and no stranger to the original model than `known_novelty`. `spectra` are the local rows', preprocessed.
    """

    original: Original
    line: Line
    anchors: np.ndarray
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
            and self.anchors[0].shape == self.spectra.shape[1:]
            and self.observed.shape == self.groups.shape == self.spectra.shape[:1],
            "the adaptation's plots are malformed",
        )

    def scale(self, position: Position) -> np.ndarray:
        before = position.with_estimate(self.line.undo(position.estimate))
        deviation = self.line.deviation(before.estimate, self.original.spread(self, before))
        return grown(deviation, self.novelty(position), _USUAL_NOVELTY, self.usual_scale)

    @property
    def novelty(self) -> Callable[[Position], np.ndarray]:
        return self._local_novelty

    @property
    def correction(self) -> Correction:
        return self.line.correction(self.anchors)

    @property
    def is_constant(self) -> bool:
        return False

    @property
    def n_plots(self) -> int:
        return np.unique(self.groups).size

    def _local_novelty(self, position: Position) -> np.ndarray:
        local = position.to_local_plots / self.reach
        if self.limits is None:
            return local
        before = self.limits(position)
        return np.minimum(before, np.maximum(before / self.known_novelty, local))
