"""The one pass over a spectrum's bands."""

import math
from dataclasses import dataclass

import numpy as np

from lvraster.loops.library import SpectraInC, address, compiled, fused, grouped, tile_for


@dataclass(frozen=True, eq=False)
class Spectra:
    """``gain * values[picks]``, of (bands, lines, pixels) `values` in any memory order, without a copy.

    Values at or below `fill` count as NaN.
    """

    values: np.ndarray
    picks: np.ndarray
    gain: float = 1.0
    fill: float = -math.inf

    @classmethod
    def of(cls, spectra: np.ndarray) -> "Spectra":
        """Of (bands, pixels) spectra."""
        return cls(spectra[:, None], np.arange(len(spectra), dtype=np.int64))

    @property
    def size(self) -> int:
        return self.values.shape[1] * self.values.shape[2]

    @property
    def suits_c(self) -> bool:
        return self.values.dtype == np.float32 and self.values.flags.aligned

    def in_c(self) -> SpectraInC:
        sizes, steps = (self.picks.size, *self.values.shape[1:]), (step // 4 for step in self.values.strides)
        return SpectraInC(address(self.values), address(self.picks), *sizes, *steps, self.gain, self.fill)

    def copied(self, workspace: np.ndarray) -> np.ndarray:
        """As (bands, pixels), held in the flat `workspace`."""
        zeros = np.zeros(self.picks.size, workspace.dtype)
        return self.centred(zeros, zeros, workspace, None)

    def centred(
        self, mean: np.ndarray, weights: np.ndarray, workspace: np.ndarray, norms: np.ndarray | None
    ) -> np.ndarray:
        """As `copied`, less their `mean`. `norms` gets their sums of squares, with `weights` and without."""
        band_step, _, pixel_step = (step // self.values.itemsize for step in self.values.strides)
        is_by_pixel = band_step == 1 and pixel_step != 1
        centred = workspace[: mean.size * self.size].reshape((mean.size, self.size), order="F" if is_by_pixel else "C")
        if self.suits_c and 1 in (band_step, pixel_step) and (library := compiled(workspace.dtype)):
            norms = np.empty((2, self.size), np.float32) if norms is None else norms
            centre = library.centre_by_pixel if is_by_pixel else library.centre_by_band
            centre(self.in_c(), *map(address, (mean, weights, workspace, *norms)))
            return centred
        stored = self.values[self.picks].reshape(centred.shape)
        np.multiply(stored, self.gain, out=centred, dtype=centred.dtype)
        if stored.size and np.fmin.reduce(stored, axis=None) <= self.fill:
            np.copyto(centred, np.nan, where=stored <= self.fill)
        centred -= mean[:, None]
        if norms is not None:
            np.matmul([weights, np.ones_like(weights)], np.square(centred), out=norms)
        return centred


class Product:
    """An (axes, bands) `matrix` times centred spectra, then their sums of squares with `weights` and without."""

    def __init__(self, matrix: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> None:
        self._matrix, self._mean, self._weights = matrix, mean, weights
        self._grouped = grouped(matrix)

    def __call__(self, spectra: Spectra, workspace: np.ndarray, out: np.ndarray) -> None:
        """Fill (axes + 2, pixels). The flat `workspace` must have room for the spectra."""
        if library := fused(self._matrix.dtype):
            if not spectra.suits_c:
                spectra = Spectra(spectra.values.astype(np.float32), spectra.picks, spectra.gain, spectra.fill)
            model, tile = map(address, (self._mean, self._weights, self._grouped)), tile_for(self._mean.size)
            library.project(spectra.in_c(), *model, len(self._matrix), address(tile), address(out), out.strides[0] // 4)
        else:
            np.matmul(self._matrix, spectra.centred(self._mean, self._weights, workspace, out[-2:]), out=out[:-2])
