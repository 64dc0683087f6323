"""Loading the compiled loops, and handing arrays to them."""

import ctypes
from contextlib import suppress
from functools import cache

import numpy as np

from lvraster.loops.building import LIBRARY

LANES = 16

_ARRAY, _SIZE = ctypes.c_void_p, ctypes.c_ssize_t


class SpectraInC(ctypes.Structure):
    _fields_ = (
        *((name, _ARRAY) for name in ("values", "picks")),
        *((name, _SIZE) for name in ("bands", "lines", "pixels", "band_step", "line_step", "pixel_step")),
        *((name, ctypes.c_float) for name in ("gain", "fill")),
    )


@cache
def _load() -> ctypes.CDLL | None:
    with suppress(OSError, AttributeError):
        library = ctypes.CDLL(str(LIBRARY))
        library.centre_by_band.argtypes = library.centre_by_pixel.argtypes = [SpectraInC, *[_ARRAY] * 5]
        library.matern_sums.argtypes = [_ARRAY, _SIZE, _SIZE, *[_ARRAY] * 3]
        library.add_ramps.argtypes = [_ARRAY, _SIZE, _SIZE, _ARRAY, _ARRAY, _SIZE, _ARRAY]
        library.unshuffle.argtypes = [_ARRAY, _SIZE, _SIZE, _ARRAY]
        if library.can_fuse():
            library.project.argtypes = [SpectraInC, *[_ARRAY] * 3, _SIZE, _ARRAY, _ARRAY, _SIZE]
            library.matern_of_product.argtypes = [_ARRAY, _SIZE, _ARRAY, _SIZE, _SIZE, *[_ARRAY] * 4]
        return library
    return None


def compiled(dtype: np.dtype | type = np.float32) -> ctypes.CDLL | None:
    """The library, if it was built and takes such numbers. Ask at each use: a worker may differ from its client."""
    return _load() if dtype == np.float32 else None


def fused(dtype: np.dtype | type = np.float32) -> ctypes.CDLL | None:
    """As `compiled`, if this processor can also run the loops of fused.h."""
    library = compiled(dtype)
    return library if library and _can_fuse(library) else None


@cache
def _can_fuse(library: ctypes.CDLL) -> bool:
    return bool(library.can_fuse())


def grouped(matrix: np.ndarray) -> np.ndarray:
    """In the order that the fused loops read. They take only float32, so any other matrix gives an empty array."""
    if matrix.dtype != np.float32:
        return np.empty(0, np.float32)
    padded = np.pad(matrix, ((0, -len(matrix) % LANES), (0, 0)))
    return padded.reshape(-1, LANES, matrix.shape[1]).transpose(0, 2, 1).copy()


def tile_for(count: int) -> np.ndarray:
    """Room for (count, LANES) values, each row on a cache line of its own."""
    room = np.empty((count + 1) * LANES, np.float32)
    return room[-address(room) // room.itemsize % LANES :]


def address(array: np.ndarray) -> int:
    """The array must be held by a name for as long as C uses it."""
    return array.__array_interface__["data"][0]
