"""The two loops where a map's time goes: in C for float32, if the install found a compiler, and otherwise in NumPy."""

import ctypes
from contextlib import suppress
from functools import cache

import numpy as np

from lvraster.latent.loops.building import LIBRARY


@cache
def compiled() -> ctypes.CDLL | None:
    with suppress(OSError):
        library, array, size = ctypes.CDLL(str(LIBRARY)), ctypes.c_void_p, ctypes.c_ssize_t
        library.matern_sums.argtypes = [array, size, size, array, array, array]
        for function in (library.centre_by_band, library.centre_by_pixel):
            function.argtypes = [array, size, size, array, size, ctypes.c_float, *[array] * 5]
        return library
    return None


def centre(
    spectra: np.ndarray,
    rows: np.ndarray,
    gain: float,
    mean: np.ndarray,
    weights: np.ndarray,
    workspace: np.ndarray,
    norms: np.ndarray,
) -> np.ndarray:
    """``gain * spectra[rows] - mean``, held in the flat `workspace`, for (bands, pixels) spectra in any memory order.

    The two rows of `norms` get each pixel's sum of squares, with the bands' `weights` and without.
    """
    (band_step, pixel_step), pixels = np.divide(spectra.strides, spectra.itemsize).tolist(), spectra.shape[1]
    is_by_pixel = band_step == 1 and pixel_step != 1
    centred = workspace[: rows.size * pixels].reshape((rows.size, pixels), order="F" if is_by_pixel else "C")
    is_plain = spectra.dtype == workspace.dtype == np.float32 and spectra.flags.aligned and 1 in (band_step, pixel_step)
    if is_plain and (library := compiled()):
        function, step = (library.centre_by_pixel, pixel_step) if is_by_pixel else (library.centre_by_band, band_step)
        arrays = map(_address, (mean, weights, workspace, *norms))
        function(_address(spectra), int(step), pixels, _address(rows), rows.size, gain, *arrays)
        return centred
    np.multiply(spectra[rows], gain, out=centred, dtype=centred.dtype)
    centred -= mean
    np.matmul([weights, np.ones_like(weights)], np.square(centred), out=norms)
    return centred


def matern_sums(squares: np.ndarray, weights: np.ndarray, sums: np.ndarray, nearest: np.ndarray) -> None:
    """From (landmarks, pixels) r² in C order: each pixel's weighted sum of (1 + r)/eʳ - 1, and its least r²."""
    if squares.dtype == np.float32 and (library := compiled()):
        library.matern_sums(_address(squares), *squares.shape, *map(_address, (weights, sums, nearest)))
        return
    # Rounding can leave a zero distance's square slightly negative.
    reach = np.abs(squares, dtype=float)
    nearest[:] = reach.min(axis=0)
    decay = np.exp(-np.sqrt(reach, out=reach))
    reach += 1
    reach *= decay
    sums[:] = weights @ reach - weights.sum(dtype=float)


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]
