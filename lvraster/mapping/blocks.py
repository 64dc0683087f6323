"""The work of one task: models over one block of a cube."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import groupby

import numpy as np
from threadpoolctl import ThreadpoolController

from lvraster.latent.regression import Position
from lvraster.model.prediction import LAYERS, Flag
from lvraster.model.predictor import PIECE, Predictor
from lvraster.spectra.fill import flat_pixels, spread

# Pixels are skipped or computed in cells of this many. Stepping around fewer would cost more than it spares.
_CELL = 64


class BlockMapper:
    """`needed` lists, for each predictor, the cube's bands that it reads; `good` marks the usable ones."""

    def __init__(
        self,
        predictors: Sequence[Predictor],
        needed: Sequence[np.ndarray],
        good: np.ndarray,
        chunks: Sequence[Sequence[int]],
    ) -> None:
        self._predictors = predictors
        self._good = np.flatnonzero(good)
        self._telltales = np.union1d(spread(self._good), [bands[0] for bands in needed])
        self._tops, self._lefts = (np.cumsum([0, *sizes]) for sizes in chunks)

    def __call__(self, block: np.ndarray, masked: np.ndarray | None, index: tuple[int, ...]) -> np.ndarray:
        """(models, layers and flags, y, x) for the (bands, y, x) block at `index`, which is left unchanged."""
        empty = np.isnan(block[self._telltales]).all(axis=0) | flat_pixels(block, self._good)
        masked = np.zeros_like(empty) if masked is None else masked
        skipped = empty | masked
        result = np.empty((len(self._predictors), len(LAYERS) + 1, *empty.shape), np.float32)
        if not skipped.all():
            rows, columns = np.ogrid[: empty.shape[0], : empty.shape[1]]
            numbers = (rows + self._tops[index[0]]) * self._lefts[-1] + columns + self._lefts[index[1]]
            places = _places(numbers, ~skipped)
            with _one_blas_thread():
                located = [[p.locate(piece) for p in self._predictors] for piece in _pieces(block, places)]
            for layers, predictor, parts in zip(result, self._predictors, zip(*located, strict=True), strict=True):
                prediction = predictor.conclude(Position(np.hstack(parts)))
                with np.errstate(over="ignore"):
                    for layer, name in zip(layers, (*LAYERS, "flags"), strict=True):
                        layer[...] = getattr(prediction, name).take(places)
        if skipped.any():
            np.copyto(result, np.nan, where=skipped)
            np.copyto(result[:, -1], np.where(masked, Flag.MASKED.value, Flag.NO_DATA.value), where=skipped)
        return result


def _places(numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Each pixel's column among the pieces laid end to end, or -1 if its whole cell is unwanted.

    BLAS rounds differently at different columns. So a pixel's column within its piece follows from its number in
    the whole cube, and its result, to the last bit, does not depend on the chunks. Cells drop into the first
    piece that has their lane free.
    """
    lanes = PIECE // _CELL
    cells = (numbers - numbers[0, 0] // PIECE * PIECE) // _CELL
    taken = np.zeros((cells[-1, -1] // lanes + 1, lanes), bool)
    taken.flat[cells[wanted]] = True
    pieces = (taken.cumsum(axis=0) - 1).take(cells)
    return np.where(taken.take(cells), pieces * PIECE + numbers % PIECE, -1)


def _pieces(block: np.ndarray, places: np.ndarray) -> Iterator[np.ndarray]:
    """The pixels at their places, in one reused buffer. Columns that nobody takes hold leftovers."""
    begins = (np.diff(places, prepend=-9) != (places >= 0)) | (places % PIECE == 0)
    rows, starts = np.nonzero(begins)
    lengths = np.diff(rows * places.shape[1] + starts, append=places.size)
    runs = sorted(zip(places[rows, starts].tolist(), rows.tolist(), starts.tolist(), lengths.tolist(), strict=True))
    buffer = np.zeros((len(block), PIECE), block.dtype)
    for _, of_piece in groupby((run for run in runs if run[0] >= 0), key=lambda run: run[0] // PIECE):
        for place, row, start, length in of_piece:
            buffer[:, place % PIECE : place % PIECE + length] = block[:, row, start : start + length]
        yield buffer


_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_limits: list = []


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """dask already runs one task on each core. The limit is global, so the last task to leave lifts it."""
    with _lock:
        _limits.append(_limits[0] if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
