"""The exact share of each pixel that a polygon covers."""

import numpy as np
import shapely

from lvraster.scenes.grid import Window

# Less than this is the rounding of an edge that runs along the pixels' own.
_SLIVER = 1e-7


def edges_of(shape: shapely.Geometry) -> np.ndarray:
    """(start and end, edges, column and row) of a valid polygon. Holes run the other way round than shells."""
    points, ring = shapely.get_coordinates(shapely.get_rings(shapely.get_parts(shape.normalize())), return_index=True)
    return np.array([points[:-1], points[1:]])[:, ring[:-1] == ring[1:]]


def covered_shares(edges: np.ndarray, window: Window) -> np.ndarray:
    """Each piece of an edge adds or takes away the area to its right, so that a running sum leaves the inside.

    >>> covered_shares(edges_of(shapely.box(0.5, 0, 2.25, 1)), (slice(0, 1), slice(0, 4)))
    array([[0.5 , 1.  , 0.25, 0.  ]])
    """
    height, width = (span.stop - span.start for span in window)
    starts, ends = _cut_at_pixels(edges - (window[1].start, window[0].start), (width, height))
    (x, y), rise = (starts + ends).T / 2, (ends - starts)[:, 1]
    matters = (y >= 0) & (y < height) & (x < width)
    x, rise = np.maximum(x[matters], 0), rise[matters]
    pixel = y[matters].astype(int) * (width + 1) + x.astype(int)
    steps = np.bincount(np.r_[pixel, pixel + 1], np.r_[rise * (1 - x % 1), rise * (x % 1)], height * (width + 1))
    shares = np.abs(steps.reshape(height, -1)[:, :-1].cumsum(axis=1))
    return np.where(shares > _SLIVER, shares, 0.0)


def _cut_at_pixels(edges: np.ndarray, sides: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The starts and ends of pieces that each lie in one pixel, or outside the window."""
    start, step, each = edges[0], edges[1] - edges[0], np.arange(edges.shape[1])
    owners, along = [each, each], [np.zeros(each.size), np.ones(each.size)]
    for axis, side in enumerate(sides):
        first = np.clip(np.floor(edges[..., axis].min(axis=0)) + 1, 0, side + 1)
        counts = np.maximum(np.clip(np.ceil(edges[..., axis].max(axis=0)), 0, side + 1) - first, 0).astype(int)
        owner = np.repeat(each, counts)
        lines = first[owner] + np.arange(owner.size) - (counts.cumsum() - counts)[owner]
        owners.append(owner)
        along.append((lines - start[owner, axis]) / step[owner, axis])
    owner, share = np.concatenate(owners), np.concatenate(along)
    order = np.lexsort((share, owner))
    owner, share = owner[order], share[order]
    points, is_piece = start[owner] + share[:, None] * step[owner], owner[:-1] == owner[1:]
    return points[:-1][is_piece], points[1:][is_piece]
