"""A linear map between two sets of bands, applied without touching the bands that it does not need."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

# Each output band draws on a few neighbours, so small dense tiles skip nearly all of the matrix's zeros.
_TILE_ROWS = 12


@dataclass(frozen=True, eq=False)
class _Tile:
    rows: slice
    columns: slice | np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class BandMap:
    """Picks or mixes the rows of a (bands, pixels) array. A NaN in an unused band never spreads."""

    tiles: tuple[_Tile, ...]
    sources: np.ndarray
    picks: np.ndarray | None = None
    gain: float = 1.0

    @classmethod
    def picking(cls, indices: np.ndarray) -> "BandMap":
        return cls((), np.unique(indices), np.array(indices, np.int64))

    @classmethod
    def mixing(cls, matrix: np.ndarray) -> "BandMap":
        tiles = []
        for start in range(0, len(matrix), _TILE_ROWS):
            rows = slice(start, min(start + _TILE_ROWS, len(matrix)))
            columns = np.flatnonzero(matrix[rows].any(axis=0))
            tiles.append(_Tile(rows, as_slice(columns), matrix[rows][:, columns]))
        return cls(tuple(tiles), np.flatnonzero(matrix.any(axis=0)))

    @property
    def mixes(self) -> bool:
        return self.picks is None

    def prepared(self, dtype: DTypeLike, gain: float = 1.0) -> "BandMap":
        """The same map for arrays of `dtype`, its results multiplied by `gain`."""
        if not self.mixes:
            return replace(self, gain=gain)
        tiles = (replace(tile, weights=(tile.weights * gain).astype(dtype, order="C")) for tile in self.tiles)
        return replace(self, tiles=tuple(tiles))

    def on_sources(self) -> "BandMap":
        """The same mixing, for an array that holds only the `sources`."""
        place_of = np.searchsorted(self.sources, np.arange(self.sources[-1] + 1))
        tiles = (replace(tile, columns=as_slice(place_of[tile.columns])) for tile in self.tiles)
        return BandMap(tuple(tiles), np.arange(self.sources.size))

    def __call__(self, spectra: np.ndarray) -> np.ndarray:
        if self.picks is not None:
            return spectra[self.picks] * self.gain
        result = np.empty_like(spectra, shape=(self.tiles[-1].rows.stop, spectra.shape[1]))
        for tile in self.tiles:
            np.matmul(tile.weights, spectra[tile.columns], out=result[tile.rows])
        return result


def as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """A slice where one will do, because it gives a view and not a copy."""
    if indices.size and np.all(np.diff(indices) == 1):
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices
