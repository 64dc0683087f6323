"""What a user may ask of a prediction, for a table and for a scene alike."""

import math
from dataclasses import dataclass
from typing import Any

from lvraster.errors import require
from lvraster.intervals.chances import limits_by_layer
from lvraster.model.prediction import LAYERS
from lvraster.spectra.offsets import shift_of
from lvraster.spectra.reflectance_scale import require_factor


@dataclass(frozen=True)
class PredictOptions:
    """How to apply a model. See `predict_scene` for the meaning of each field."""

    input_scale: float | None = None
    max_novelty: float | None = None
    window: float | None = None
    input_offset: float | None = None
    above: Any = None

    def __post_init__(self) -> None:
        require_factor(self.input_scale)
        shift_of(self.input_scale, self.input_offset)
        limit, side = self.max_novelty, self.window
        require(
            limit is None or limit > 0,
            f"--max-novelty is {limit}, but must be above 0. A limit of 1 leaves out what is flagged as novel.",
        )
        require(
            side is None or 0 <= side < math.inf, f"--window is {side}, but must be a side in metres, or 0 for none."
        )
        # The limits may come as an iterator, and are needed more than once.
        object.__setattr__(self, "above", tuple(limits_by_layer(self.above).values()))

    @property
    def layers(self) -> list[str]:
        return [*LAYERS, *limits_by_layer(self.above)]
