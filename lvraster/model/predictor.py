"""The one path from spectra to intervals, for a table and for a scene alike."""

import math
from collections.abc import Iterable

import numpy as np

from lvraster.errors import require
from lvraster.intervals.chances import limits_by_layer
from lvraster.latent.projection import Projector
from lvraster.latent.regression import Position
from lvraster.loops.library import compiled
from lvraster.loops.product import Spectra
from lvraster.model.parts import Parts
from lvraster.model.predict_options import PredictOptions
from lvraster.model.prediction import TOO_NOVEL, Flag
from lvraster.spectra.bandmap import BandMap
from lvraster.spectra.preprocessing import Step, apply_steps, build_steps

# Threads wait for Python's lock at every call, so each should take many values. NumPy's several passes gain more
# from staying in a core's own cache.
_VALUES_AT_ONCE, _CACHED_VALUES = 1_000_000, 250_000


class Predictor:
    """A model made ready for one input's bands and scale, in one precision. This is what travels to workers."""

    def __init__(self, model: Parts, band_map: BandMap, options: PredictOptions, dtype: type = np.float64) -> None:
        require(
            options.max_novelty is None or model.calibration.gauge.novelty,
            "A published model has no novelty until it is adapted. Leave out --max-novelty, or use `lvraster adapt`.",
        )
        self.dtype, self._limits, self._max_novelty = dtype, limits_by_layer(options.above), options.max_novelty
        self._picks = np.array(band_map.sources if band_map.mixes else band_map.picks, np.int64)
        self._gain = (options.input_scale or 1) * model.input.gain
        mixing = [band_map.on_sources().prepared(dtype)] if band_map.mixes else []
        self._steps: list[Step] = [*mixing, *build_steps(model.input.preprocessing, model.input.bands, dtype)]
        self._project = Projector(model.regression, model.calibration.gauge.correction, dtype)
        self._n_bands = max(self._picks.size, model.regression.mean.size)
        self._calibration = model.calibration.without_rows()
        self._chances = model.calibration.chances if options.above else None

    @property
    def piece_size(self) -> int:
        """The most pixels that a piece should have."""
        is_one_pass = compiled(self.dtype) and not self._steps
        return max((_VALUES_AT_ONCE if is_one_pass else _CACHED_VALUES) // self._n_bands, 64)

    def locate(self, pieces: Iterable[np.ndarray], fill: float = -math.inf) -> Position:
        """The heavy half, for (bands, lines, pixels) pieces, whose values at or below `fill` are missing."""
        project, values, filled = self._project, [], 0
        room: np.ndarray = np.empty((2, self._n_bands * self.piece_size), self.dtype)
        batch = max(_VALUES_AT_ONCE // project.n_products, self.piece_size)
        products: np.ndarray = np.empty((project.n_products, batch), self.dtype)
        with np.errstate(all="ignore"):
            # With its usual larger buffer, NumPy copies rows about when one operand is a column.
            np.setbufsize(128)
            for piece in pieces:
                spectra = Spectra(piece, self._picks, self._gain, fill)
                if self._steps:
                    spectra = Spectra.of(apply_steps(self._steps, spectra.copied(room[0])))
                if filled + spectra.size > batch:
                    values.append(project.place(products[:, :filled]))
                    filled = 0
                project.multiply(spectra, room[1], products[:, filled : filled + spectra.size])
                filled += spectra.size
            values.append(project.place(products[:, :filled]))
        return Position(np.hstack(values) if len(values) > 1 else values[0])

    def layers(self, position: Position) -> dict[str, np.ndarray]:
        """The light half, which is quickest on many pieces at once: the five layers, the chances, and the flags."""
        calibration = self._calibration
        with np.errstate(all="ignore"):
            reach = calibration.reach(position)
            layers = dict(vars(calibration.with_reach(position, reach)))
            flags = layers.pop("flags")
            if self._chances and reach is not None:
                estimate = np.where(flags == Flag.INVALID_BAND.value, np.nan, position.estimate)
                layers |= self._chances.above(self._limits, calibration.target, estimate, reach)
        if self._max_novelty is not None:
            too_novel = layers["novelty"] > self._max_novelty
            # The novelty stays, since a table has no flags to say why a row is empty.
            layers |= {name: np.where(too_novel, np.nan, layers[name]) for name in layers.keys() - {"novelty"}}
            flags[too_novel] = TOO_NOVEL
        return layers | {"flags": flags}

    def locate_rows(self, rows: np.ndarray) -> Position:
        step = self.piece_size
        return self.locate(rows[start : start + step].T[:, None] for start in range(0, len(rows), step))

    def layers_of_rows(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return self.layers(self.locate_rows(rows))
