"""Loading the quickest compiled loops that this processor can run, and handing arrays to them."""

import ctypes
import os
from contextlib import suppress
from functools import cache

import numpy as np
from numpy._core._multiarray_umath import __cpu_features__

from lvraster.errors import require_choice
from lvraster.loops.building import kinds_for, library_of

# As in loops.c.
_ROWS, _MOST_PIXELS = 6, 32
_ARRAY, _SIZE = ctypes.c_void_p, ctypes.c_ssize_t


class SpectraInC(ctypes.Structure):
    _fields_ = (
        *((name, _ARRAY) for name in ("values", "picks")),
        *((name, _SIZE) for name in ("bands", "lines", "pixels", "band_step", "line_step", "pixel_step")),
        *((name, ctypes.c_float) for name in ("gain", "fill")),
    )


def can_run(kind: str) -> bool:
    return all(__cpu_features__.get(feature.upper().replace("FMA", "FMA3")) for feature in kinds_for()[kind])


@cache
def kind_in_use() -> str:
    """The variable LVRASTER_LOOPS holds this to a slower kind, or to "numpy"."""
    kinds = [*kinds_for(), "numpy"]
    require_choice("LVRASTER_LOOPS", quickest := os.environ.get("LVRASTER_LOOPS", kinds[0]), kinds)
    return next((kind for kind in kinds[kinds.index(quickest) : -1] if can_run(kind) and _load(kind)), "numpy")


def compiled(dtype: np.dtype | type = np.float32) -> ctypes.CDLL | None:
    """The library, if it was built and takes such numbers. Ask at each use: a worker may differ from its client."""
    return _load(kind_in_use()) if dtype == np.float32 else None


@cache
def _load(kind: str) -> ctypes.CDLL | None:
    with suppress(OSError):
        library, spectra = ctypes.CDLL(str(library_of(kind))), ctypes.POINTER(SpectraInC)
        library.pick.argtypes = [spectra, _ARRAY]
        library.project.argtypes = [spectra, *[_ARRAY] * 3, _SIZE, _ARRAY, _ARRAY, _SIZE]
        library.matern_sums.argtypes = [_ARRAY, _SIZE, _ARRAY, _SIZE, _SIZE, *[_ARRAY] * 4]
        library.add_ramps.argtypes = [_ARRAY, _SIZE, _SIZE, _ARRAY, _ARRAY, _SIZE, _ARRAY]
        library.unshuffle.argtypes = [_ARRAY, _SIZE, _SIZE, _ARRAY]
        return library
    return None


def grouped(matrix: np.ndarray) -> np.ndarray:
    """A matrix in the order that the loops read. They take only float32, so any other gives an empty array."""
    if matrix.dtype != np.float32:
        return np.empty(0, np.float32)
    padded = np.pad(matrix, ((0, -len(matrix) % _ROWS), (0, 0)))
    return padded.reshape(-1, _ROWS, matrix.shape[1]).transpose(0, 2, 1).copy()


def tile_for(count: int) -> np.ndarray:
    """Room for a tile of `count` rows, which begins on a cache line."""
    room = np.zeros((count + 1) * _MOST_PIXELS, np.float32)
    return room[-address(room) // room.itemsize % _MOST_PIXELS :]


def address(array: np.ndarray) -> int:
    """The array must be held by a name for as long as C uses it."""
    return array.__array_interface__["data"][0]
