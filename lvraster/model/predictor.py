"""The one path from spectra to intervals, for a table and for a scene alike."""

from collections.abc import Callable

import numpy as np

from lvraster.intervals.calibration import Widths
from lvraster.intervals.target import Target
from lvraster.latent.projection import Projector
from lvraster.latent.regression import Position, Regression
from lvraster.model.prediction import Prediction, conclude
from lvraster.spectra.bandmap import BandMap
from lvraster.spectra.bands import Bands
from lvraster.spectra.preprocessing import apply_steps, build_steps

# A few hundred bands of this many pixels stay in cache; with fewer, threads wait more often for Python's lock.
PIECE = 2048


class Predictor:
    """A model made ready for one input's bands and scale, in one precision. This is what travels to workers."""

    def __init__(
        self,
        bands: Bands,
        preprocessing: tuple[str, ...],
        regression: Regression,
        target: Target,
        widths: Widths | None,
        novelty: Callable[[Position], np.ndarray] | None,
        band_map: BandMap,
        input_scale: float,
        dtype: type,
    ) -> None:
        self.dtype = dtype
        self._band_map = band_map.prepared(dtype, input_scale)
        self._steps = build_steps(preprocessing, bands, dtype)
        self._project = Projector(regression, dtype)
        self._target, self._widths, self._novelty = target, widths, novelty

    def locate(self, piece: np.ndarray) -> np.ndarray:
        """The heavy half: the values of a `Position` for a (bands, pixels) piece, which is left unchanged."""
        piece = piece.astype(self.dtype, copy=False)
        workspace, mean = self._project.workspace(piece.shape[1]), self._project.mean
        with np.errstate(all="ignore"):
            # With its usual larger buffer, NumPy copies rows about when one operand is a column.
            np.setbufsize(PIECE // 2)
            if self._steps:
                np.subtract(apply_steps(self._steps, self._band_map(piece)), mean, out=workspace[: len(mean)])
            else:
                self._band_map(piece, minus=mean, out=workspace[: len(mean)])
            return self._project(workspace)

    def conclude(self, position: Position) -> Prediction:
        """The light half, which is quickest on many pieces at once."""
        with np.errstate(all="ignore"):
            reach = self._widths.reach(position) if self._widths else None
            return conclude(self._target, position.estimate, reach, self._novelty(position) if self._novelty else None)

    def locate_rows(self, rows: np.ndarray) -> Position:
        pieces = (rows[start : start + PIECE].T for start in range(0, len(rows), PIECE))
        return Position(np.hstack([self.locate(piece) for piece in pieces]))

    def predict(self, rows: np.ndarray) -> Prediction:
        return self.conclude(self.locate_rows(rows))
