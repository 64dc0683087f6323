"""What a model can tell of a spectrum before it is measured: how large an error to expect, and how novel it is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lvraster.intervals.novelty import NoveltyLimits
from lvraster.intervals.scale import ErrorScale
from lvraster.latent.regression import Correction, Position


@dataclass(frozen=True, eq=False)
class Gauge:
    """As a fit leaves it. A published model has no `limits`, since nothing is known of its training spectra."""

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
