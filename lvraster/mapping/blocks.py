"""The work of one task: models over one block of a cube."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from lvraster.latent.regression import Position
from lvraster.model.prediction import LAYERS, Flag
from lvraster.model.predictor import PIECE, Predictor
from lvraster.spectra.fill import flat_pixels, spread

# Computing a few unwanted pixels is cheaper than stepping around them.
_SHORTEST_SKIP = 16


class BlockMapper:
    """`needed` lists, for each predictor, the cube's bands that it reads; `good` marks the usable ones."""

    def __init__(
        self, predictors: Sequence[Predictor], needed: Sequence[np.ndarray], good: np.ndarray
    ) -> None:
        self._predictors = predictors
        self._good = np.flatnonzero(good)
        self._telltales = np.union1d(spread(self._good), [bands[0] for bands in needed])

    def __call__(self, block: np.ndarray, masked: np.ndarray | None) -> np.ndarray:
        """(models, layers and flags, y, x) for a (bands, y, x) block, which is left unchanged."""
        empty = np.isnan(block[self._telltales]).all(axis=0) | flat_pixels(block, self._good)
        skipped = empty if masked is None else empty | masked
        result = np.full((len(self._predictors), len(LAYERS) + 1, *empty.shape), np.nan, np.float32)
        if not skipped.all():
            spans, covered = _spans(~skipped)
            with _one_blas_thread():
                located = [[p.locate(piece) for p in self._predictors] for piece in _pieces(block, spans)]
            count = covered.sum()
            for layers, predictor, parts in zip(
                result, self._predictors, zip(*located, strict=True), strict=True
            ):
                prediction = predictor.conclude(Position(np.hstack(parts)))
                with np.errstate(over="ignore"):
                    for layer, name in zip(layers, (*LAYERS, "flags"), strict=True):
                        layer[covered] = getattr(prediction, name)[:count]
            np.copyto(result, np.nan, where=skipped & covered)
        np.copyto(result[:, -1], np.where(empty, Flag.NO_DATA.value, Flag.MASKED.value), where=skipped)
        return result


def _spans(wanted: np.ndarray) -> tuple[list[tuple[int, int, int]], np.ndarray]:
    """Stretches of rows, as (row, start, stop), that hold every wanted pixel; and the pixels that they cover."""
    rows, edges = np.nonzero(np.diff(wanted, prepend=False, append=False))
    rows, starts, stops = rows[::2], edges[::2], edges[1::2]
    apart = (np.diff(rows) > 0) | (starts[1:] - stops[:-1] >= _SHORTEST_SKIP)
    first, last = np.r_[True, apart], np.r_[apart, True]
    spans = list(zip(rows[first].tolist(), starts[first].tolist(), stops[last].tolist(), strict=True))
    covered = np.zeros_like(wanted)
    for row, start, stop in spans:
        covered[row, start:stop] = True
    return spans, covered


def _pieces(block: np.ndarray, spans: list[tuple[int, int, int]]) -> Iterator[np.ndarray]:
    """The spans' pixels in one reused buffer, the last piece padded with leftovers.

    Every piece has the same shape, so a pixel's arithmetic, and hence its result to the last bit, does not
    depend on how the cube was chunked.
    """
    buffer, filled = np.zeros((len(block), PIECE), block.dtype), 0
    for row, start, stop in spans:
        while start < stop:
            count = min(stop - start, PIECE - filled)
            buffer[:, filled : filled + count] = block[:, row, start : start + count]
            start, filled = start + count, (filled + count) % PIECE
            if not filled:
                yield buffer
    if filled:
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
