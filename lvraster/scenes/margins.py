"""A cube in blocks that overlap, for work that looks at each pixel's neighbours."""

import math
import uuid
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from lvraster.scenes.cube import Cube, shared
from lvraster.scenes.grid import Window
from lvraster.scenes.scene import Scene


@dataclass(frozen=True)
class Margins:
    """Blocks are cut at the `edges`, down and across, and take in `reach` more pixels wherever the cube goes on."""

    edges: tuple[tuple[int, ...], ...]
    reach: tuple[int, int]

    @classmethod
    def of(cls, chunks: Any, reach: tuple[int, int]) -> "Margins":
        return cls(tuple(tuple(np.cumsum([0, *sizes]).tolist()) for sizes in chunks), reach)

    @property
    def chunks(self) -> list[tuple[int, ...]]:
        """The blocks' sizes without their margins."""
        return [tuple(np.diff(edges).tolist()) for edges in self.edges]

    def outer(self, index: tuple[int, ...]) -> Window:
        """A block with its margins, in the cube."""
        return self._span(0, index[-2]), self._span(1, index[-1])

    def inner(self, index: tuple[int, ...]) -> Window:
        """A block's own pixels, in the block with its margins."""
        down, across = (
            slice(edges[at] - outer.start, edges[at + 1] - outer.start)
            for edges, at, outer in zip(self.edges, index[-2:], self.outer(index), strict=True)
        )
        return down, across

    def outer_sizes(self, axis: int) -> tuple[int, ...]:
        spans = (self._span(axis, at) for at in range(len(self.edges[axis]) - 1))
        return tuple(span.stop - span.start for span in spans)

    def _span(self, axis: int, at: int) -> slice:
        edges, reach = self.edges[axis], self.reach[axis]
        return slice(max(edges[at] - reach, 0), min(edges[at + 1] + reach, edges[-1]))


def with_margins(cube: Cube, reach: tuple[int, int]) -> tuple[da.Array, da.Array | None, Margins]:
    """The cube's values and mask in overlapping blocks, and how those lie."""
    if not any(reach):
        return cube.values, cube.masked, Margins.of(cube.values.chunks[1:], reach)
    if cube.reader is None or (cube.masked is not None and not cube.reader.scene.masks):
        reach = min(reach[0], cube.grid.shape[0]), min(reach[1], cube.grid.shape[1])
        sizes = [*map(da.overlap.ensure_minimum_chunksize, reach, cube.values.chunks[1:])]
        masked = None if cube.masked is None else _overlapped(cube.masked, sizes, reach)
        return _overlapped(cube.values, sizes, reach), masked, Margins.of(sizes, reach)
    # Each task reads its own margins. Passed between tasks, they would keep whole rows of blocks in memory.
    scene = cube.reader.scene
    margins = Margins(_edges(scene, reach), reach)
    chunks = ((len(scene.bands),), margins.outer_sizes(0), margins.outer_sizes(1))
    meta, name = np.empty((0, 0, 0), np.float32), f"read-{uuid.uuid4().hex}"
    values = da.map_blocks(_read, shared(cube.reader.read), shared(margins), chunks=chunks, meta=meta, name=name)
    masked = da.map_blocks(_excluded, values, shared(scene), shared(margins), drop_axis=0, meta=np.empty((0, 0), bool))
    return values, masked if scene.masks else None, margins


def _edges(scene: Scene, reach: tuple[int, int]) -> tuple[tuple[int, ...], ...]:
    """Cuts into blocks that are not much smaller than their margins, nor much larger than the scene's own blocks."""
    heights, widths = scene.chunks()
    taller = math.ceil(4 * reach[0] / max(heights))
    width = max(max(widths) // taller, 2 * reach[1]) if taller > 1 else max(max(widths), 2 * reach[1])
    down = np.cumsum(heights)[taller - 1 :: taller] if taller else np.cumsum(heights)
    across = np.cumsum(widths) if width == max(widths) else np.arange(width, sum(widths), width)
    # Moved back by its reach, a block ends with a tile of the file, and only the tiles before it are read twice.
    return tuple(
        (0, *(int(cut) - back for cut in cuts if back < cut < length), length)
        for cuts, back, length in zip((down, across), reach, scene.grid.shape, strict=True)
    )


def _overlapped(array: da.Array, chunks: list[tuple[int, ...]], reach: tuple[int, int]) -> da.Array:
    axes = (array.ndim - 2, array.ndim - 1)
    array = array.rechunk(dict(zip(axes, chunks, strict=True)))
    return da.overlap.overlap(array, dict(zip(axes, reach, strict=True)), "none")


def _read(read: Any, margins: Margins, block_id: Any = None) -> np.ndarray:
    return read(*margins.outer(block_id))


def _excluded(block: np.ndarray, scene: Scene, margins: Margins, block_id: Any = None) -> np.ndarray:
    return scene.excluded(margins.outer(block_id), block)
