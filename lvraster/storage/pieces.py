"""Parts of a cube that know their place in it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

# Plain forward slices of a cube's bands, rows and columns, or of its rows and columns alone.
Box = tuple[slice, ...]


class Piece(NamedTuple):
    """(band, row, column) values from `corner` on. Shuffled storage gives one `byte` of each number at a time."""

    corner: tuple[int, ...]
    values: np.ndarray
    byte: int | None = None

    @property
    def box(self) -> Box:
        return tuple(slice(start, start + size) for start, size in zip(self.corner, self.values.shape, strict=True))

    def paste(self, block: np.ndarray, window: Box) -> None:
        """Copy what lies in the `window` of the cube that `block` stands for."""
        box = self.box
        shared = overlap(box, window)
        target = block if self.byte is None else block[..., None].view(np.uint8)[..., self.byte]
        target[_within(shared, window)] = self.values[_within(shared, box)]


# Gives the pieces of the stored chunk in a box. At the cube's edges they may reach beyond it.
Inflate = Callable[[Box], Iterable[Piece]]


def corner_of(box: Box) -> tuple[int, ...]:
    return tuple(span.start for span in box)


def size_of(box: Box) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box)


def overlap(one: Box, other: Box) -> Box:
    """The box that two share. It is empty, and never backward, where they do not meet."""
    return tuple(
        slice(start := max(a.start, b.start), max(min(a.stop, b.stop), start)) for a, b in zip(one, other, strict=True)
    )


def _within(part: Box, whole: Box) -> Box:
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, whole, strict=True))
