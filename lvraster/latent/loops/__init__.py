"""The loops where a map's time goes: in C for float32, if the install found a compiler, and otherwise in NumPy."""

import ctypes
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from lvraster.latent.loops.building import LIBRARY

_LANES = 16
# With more axes than this, BLAS is as quick.
_MOST_FUSED_AXES = 32


@cache
def compiled() -> ctypes.CDLL | None:
    with suppress(OSError):
        library, array, size = ctypes.CDLL(str(LIBRARY)), ctypes.c_void_p, ctypes.c_ssize_t
        library.matern_sums.argtypes = [array, size, size, array, array, array]
        centring: list[Any] = [array, size, size, array, size, ctypes.c_float, *[array] * 3]
        library.centre_by_band.argtypes = library.centre_by_pixel.argtypes = [*centring, array, array]
        if library.can_project():
            library.project.argtypes = [*centring, size, array, size]
        return library
    return None


class Product:
    """An (axes, bands) `matrix` times centred spectra, then their sums of squares with `weights` and without."""

    def __init__(self, matrix: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> None:
        self._matrix, self._mean, self._weights = matrix, mean, weights
        self._grouped = None
        if matrix.dtype == np.float32 and len(matrix) <= _MOST_FUSED_AXES:
            padded = np.pad(matrix, ((0, -len(matrix) % _LANES), (0, 0)))
            self._grouped = padded.reshape(-1, _LANES, len(mean)).transpose(0, 2, 1).copy()

    def __call__(
        self, spectra: np.ndarray, rows: np.ndarray, gain: float, workspace: np.ndarray, out: np.ndarray
    ) -> None:
        """Fill (axes + 2, pixels) for ``gain * spectra[rows]``. The flat `workspace` must have room for those."""
        are_adjacent = spectra.dtype == np.float32 and spectra.strides[1] == 4 and spectra.flags.aligned
        library = compiled() if are_adjacent and spectra.shape[1] >= _LANES else None
        if self._grouped is None or library is None or not _can_project():
            centred = centre(spectra, rows, gain, self._mean, self._weights, workspace, out[-2:])
            np.matmul(self._matrix, centred, out=out[:-2])
            return
        source = (_address(spectra), spectra.strides[0] // 4, spectra.shape[1], _address(rows), rows.size, gain)
        model = (*map(_address, (self._mean, self._weights, self._grouped)), len(self._matrix))
        library.project(*source, *model, _address(out), out.strides[0] // 4)


@cache
def _can_project() -> bool:
    return bool((library := compiled()) and library.can_project())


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
