"""The one path from spectra to intervals, for a table and for a scene alike."""

from collections.abc import Callable, Iterable

import numpy as np

from lvraster.intervals.calibration import Widths
from lvraster.intervals.target import Target
from lvraster.latent.projection import Projector
from lvraster.latent.regression import Position, Regression
from lvraster.model.prediction import Prediction, conclude
from lvraster.spectra.bandmap import BandMap
from lvraster.spectra.bands import Bands
from lvraster.spectra.preprocessing import apply_steps, build_steps

# A piece of this many values stays in a core's own cache; with fewer, threads wait more often for Python's lock.
_PIECE_VALUES = 250_000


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

    @property
    def piece_size(self) -> int:
        """The most pixels that a piece should have."""
        return max(_PIECE_VALUES // len(self._project.mean), 64)

    def locate(self, pieces: Iterable[np.ndarray]) -> Position:
        """The heavy half, for (bands, pixels) pieces in any memory order, which are left unchanged."""
        project, values, filled = self._project, [], 0
        workspace: np.ndarray = np.empty(len(project.mean) * self.piece_size, self.dtype)
        batch = max(_PIECE_VALUES // project.n_products, self.piece_size)
        products: np.ndarray = np.empty((project.n_products, batch), self.dtype)
        with np.errstate(all="ignore"):
            # With its usual larger buffer, NumPy copies rows about when one operand is a column.
            np.setbufsize(128)
            for piece in pieces:
                if filled + piece.shape[1] > batch:
                    values.append(project.place(products[:, :filled]))
                    filled = 0
                project.multiply(*self._prepared(piece), workspace, products[:, filled : filled + piece.shape[1]])
                filled += piece.shape[1]
            values.append(project.place(products[:, :filled]))
        return Position(np.hstack(values))

    def conclude(self, position: Position) -> Prediction:
        """The light half, which is quickest on many pieces at once."""
        with np.errstate(all="ignore"):
            reach = self._widths.reach(position) if self._widths else None
            return conclude(self._target, position.estimate, reach, self._novelty(position) if self._novelty else None)

    def locate_rows(self, rows: np.ndarray) -> Position:
        return self.locate(rows[start : start + self.piece_size].T for start in range(0, len(rows), self.piece_size))

    def predict(self, rows: np.ndarray) -> Prediction:
        return self.conclude(self.locate_rows(rows))

    def _prepared(self, piece: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Spectra, the rows of them that are the model's bands, and a factor. Merely picking bands copies nothing."""
        band_map = self._band_map
        if band_map.picks is not None and not self._steps:
            return piece, band_map.picks, band_map.gain
        spectra = apply_steps(self._steps, band_map(piece.astype(self.dtype, copy=False)))
        return spectra, np.arange(len(spectra), dtype=np.int64), 1.0
