"""The work of one task: models over one block of a cube."""

import math
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from lvraster.model.prediction import LAYERS, TOO_NOVEL, Flag
from lvraster.model.predictor import Predictor
from lvraster.scenes.grid import Window
from lvraster.scenes.window import MovingWindow
from lvraster.spectra.fill import FILL_AT_OR_BELOW, complete_pixels, flat_pixels, spread


class BlockMapper:
    """Maps a block with each of the `jobs`: a predictor, the cube's bands that it reads, and its moving window.

    `good` marks the usable bands, and `depth` counts a map's layers with its flags.
    """

    def __init__(
        self, jobs: Iterable[tuple[Predictor, np.ndarray, MovingWindow]], good: np.ndarray, depth: int
    ) -> None:
        self._jobs, self._depth = list(jobs), depth
        self._good = np.flatnonzero(good)
        self._telltales = np.union1d(spread(self._good), [bands[0] for _, bands, _ in self._jobs])

    def __call__(self, block: np.ndarray, masked: np.ndarray | None, inner: Window) -> np.ndarray:
        """(models, layers and flags, y, x) for the `inner` pixels of a (bands, y, x) block.

        The block may hold fill, and is not changed.
        """
        empty = ~(block[self._telltales] > FILL_AT_OR_BELOW).any(axis=0)
        empty |= flat_pixels(block, self._good, among=~empty)
        masked = np.zeros_like(empty) if masked is None else masked
        has_data = ~(empty | masked)
        skipped = ~has_data[inner]
        result = np.empty((len(self._jobs), self._depth, *skipped.shape), np.float32)
        if not skipped.all():
            with _one_blas_thread():
                for layers, (predictor, bands, moving) in zip(result, self._jobs, strict=True):
                    spectra = block[:, *inner]
                    if moving.side:
                        spectra = moving.means(block, bands, has_data & complete_pixels(block, bands), inner)
                    _fill(layers, predictor, spectra, ~skipped)
        if skipped.any():
            np.copyto(result, np.nan, where=skipped)
            np.copyto(result[:, -1], np.where(masked[inner], Flag.MASKED.value, Flag.NO_DATA.value), where=skipped)
        return result


def _fill(layers: np.ndarray, predictor: Predictor, block: np.ndarray, wanted: np.ndarray) -> None:
    windows, computed = list(_windows(wanted, predictor.piece_size)), np.zeros_like(wanted)
    for window in windows:
        computed[window] = True
    found = predictor.layers(predictor.locate((block[:, *window] for window in windows), FILL_AT_OR_BELOW))
    with np.errstate(over="ignore"):
        for layer, values in zip(layers, found.values(), strict=True):
            layer[computed] = values
    # A map's flags say why a pixel is empty, so it keeps no novelty there.
    layers[LAYERS.index("novelty"), layers[-1] == TOO_NOVEL] = np.nan


def _windows(wanted: np.ndarray, most: int) -> Iterator[Window]:
    """Windows of at most `most` pixels that hold all wanted ones, in reading order. Empty ends are left out."""
    step = max(most // wanted.shape[1], 1)
    for top in range(0, len(wanted), step):
        rows = slice(top, top + step)
        if (columns := np.flatnonzero(wanted[rows].any(axis=0))).size:
            first, end = int(columns[0]), int(columns[-1]) + 1
            length = math.ceil((end - first) / math.ceil((end - first) / most))
            yield from ((rows, slice(left, min(left + length, end))) for left in range(first, end, length))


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
