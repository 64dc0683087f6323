"""The one pass over a spectrum's bands."""

import math
from dataclasses import dataclass

import numpy as np

from lvraster.loops.library import SpectraInC, address, compiled, grouped, tile_for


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
        """All the bands of a (bands, pixels) array."""
        return cls(spectra[:, None], np.arange(len(spectra), dtype=np.int64))

    @property
    def size(self) -> int:
        return self.values.shape[1] * self.values.shape[2]

    def in_c(self) -> SpectraInC:
        """The structure holds on to any copy that it needs."""
        values = np.require(self.values, np.float32, "A")
        sizes, steps = (self.picks.size, *values.shape[1:]), (step // 4 for step in values.strides)
        spectra = SpectraInC(address(values), address(self.picks), *sizes, *steps, self.gain, self.fill)
        spectra.held = values
        return spectra

    def copied(self, workspace: np.ndarray) -> np.ndarray:
        """The spectra as (bands, pixels), held in the flat `workspace`."""
        picked = workspace[: self.picks.size * self.size].reshape(self.picks.size, self.size)
        if (library := compiled(workspace.dtype)) and (spectra := self.in_c()).pixel_step == 1:
            library.pick(spectra, address(picked))
            return picked
        stored = self.values[self.picks].reshape(picked.shape)
        np.multiply(stored, self.gain, out=picked, dtype=picked.dtype)
        if stored.size and np.fmin.reduce(stored, axis=None) <= self.fill:
            np.copyto(picked, np.nan, where=stored <= self.fill)
        return picked


class Product:
    """An (axes, bands) `matrix` times centred spectra, then their sums of squares with `weights` and without."""

    def __init__(self, matrix: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> None:
        self._matrix, self._mean, self._weights = matrix, mean, weights
        self._grouped = grouped(matrix)

    def __call__(self, spectra: Spectra, workspace: np.ndarray, out: np.ndarray) -> None:
        """Fill (axes + 2, pixels). The flat `workspace` must have room for the spectra."""
        if library := compiled(self._matrix.dtype):
            model, tile = map(address, (self._mean, self._weights, self._grouped)), tile_for(self._mean.size)
            library.project(spectra.in_c(), *model, len(self._matrix), address(tile), address(out), out.strides[0] // 4)
            return
        centred = spectra.copied(workspace)
        centred -= self._mean[:, None]
        np.matmul(self._matrix, centred, out=out[:-2])
        np.matmul([self._weights, np.ones_like(self._weights)], np.square(centred, out=centred), out=out[-2:])
