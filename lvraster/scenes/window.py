"""The moving window that brings a scene's pixels to the size of a model's plots."""

import math
from dataclasses import dataclass

import numpy as np

from lvraster.errors import require
from lvraster.model.plot_size import PlotSize, metres
from lvraster.scenes.grid import Grid
from lvraster.scenes.metres import pixel_metres
from lvraster.spectra.fill import runs

# In pixels. Below the first, a window would change little; beyond the second, no block could hold it.
_NARROWEST, _WIDEST = 1.25, 256
# Plots wider than both of these are whole fields, and a window as large would blur one field into the next.
_FIELD_METRES, _FIELD_PIXELS = 120, 7.5


@dataclass(frozen=True)
class MovingWindow:
    """A square of `side` metres, which is `shape` pixels high and wide. With a side of 0, each pixel stands alone.

    `caveat` says what the intervals mean where that is not the size of the plots that they were calibrated on.
    """

    side: float = 0.0
    shape: tuple[float, float] = (1.0, 1.0)
    caveat: str = ""

    @classmethod
    def on(cls, grid: Grid, plots: PlotSize | None, asked: float | None) -> "MovingWindow":
        """The window of the side that was `asked` for, or else the one that suits the plots."""
        if not (asked or plots):
            return cls()
        pixel = pixel_metres(grid) if grid.is_placed else np.full(2, np.nan)
        if not np.isfinite(pixel).all():
            require(not asked, "--window is in metres, but the scene's pixels have no known size. Leave it out.")
            return cls(caveat=_caveat(plots, "The scene's pixels have no known size, so each is mapped alone."))
        side, reason = (asked, "") if asked is not None or plots is None else _side_for(plots, pixel.min())
        require(
            (side or 0) <= _WIDEST * pixel.min(),
            f"A window of {side} m spans over {_WIDEST} pixels. Give a smaller one, or use `lvraster zonal`.",
        )
        side = side if side and side >= _NARROWEST * pixel.min() else 0.0
        # Anything smaller than a pixel is seen as that pixel.
        seen = np.maximum([side, *((plots.small, plots.large) if plots else (0, 0))], np.sqrt(pixel.prod()))
        caveat = _caveat(plots, reason) if seen.max() > _NARROWEST * seen.min() else ""
        height, width = (max(round(n) if abs(n - round(n)) < 0.1 else n, 1.0) for n in (side / pixel).tolist())
        return cls(side, (height, width), caveat)

    @property
    def reach(self) -> tuple[int, int]:
        """How many pixels it takes in beyond the middle one, down and across."""
        return math.ceil((self.shape[0] - 1) / 2), math.ceil((self.shape[1] - 1) / 2)

    @property
    def area(self) -> str:
        """What a map's values stand for, in a sentence."""
        side = metres(self.side)
        return f"Each value stands for {f'the {side} × {side} m around its pixel' if self.side else 'one pixel'}."

    def means(self, block: np.ndarray, bands: np.ndarray, counts: np.ndarray, inner: tuple[slice, slice]) -> np.ndarray:
        """The mean spectrum around each `inner` pixel of a (bands, y, x) block, over the pixels that `counts` marks.

        Other pixels get NaN, and only the `bands` are filled in. Every pixel is summed in the same order, so that the
        result does not depend on where blocks were cut.
        """
        (down, across), (height, width) = self.reach, counts.shape
        # A few bands at a time stay in the processor's cache, but bands that lie side by side come in sixteens.
        step = 16 if block.strides[0] == block.itemsize else max(2**16 // counts.size, 1)
        padded = np.zeros((step + 1, height + 2 * down, width + 2 * across), block.dtype)
        middle = padded[:, down : down + height, across : across + width]

        def sums(count: int) -> np.ndarray:
            # On one flat run of numbers NumPy is quickest. What spills over an edge lands outside `inner`.
            flat = padded.reshape(-1)[: count * padded[0].size + 2 * (down * padded.shape[2] + across)]
            summed = _running_sums(_running_sums(flat, self.shape[0], padded.shape[2]), self.shape[1], 1)
            return summed.reshape(count, *padded.shape[1:])[:, *inner]

        middle[0], is_whole = counts, counts.all()
        weights = 1 / np.where(counts[inner], sums(1)[0], np.nan)
        result = np.empty((len(block), *weights.shape), block.dtype)
        for run in runs(bands):
            for first in range(run.start, run.stop, step):
                some = slice(first, min(first + step, run.stop))
                np.copyto(middle[: some.stop - first], block[some], where=True if is_whole else counts)
                np.multiply(sums(some.stop - first), weights, out=result[some])
        return result


def _side_for(plots: PlotSize, pixel: float) -> tuple[float, str]:
    if not plots.is_uniform:
        return 0.0, "The plots differ too much in size for one window."
    if plots.typical > min(max(_FIELD_METRES, _FIELD_PIXELS * pixel), _WIDEST * pixel):
        return 0.0, "The plots are whole fields, and a window as large would blur the map."
    return plots.typical, ""


def _caveat(plots: PlotSize | None, reason: str) -> str:
    if plots is None:
        return "The intervals were calibrated on single pixels, and have not been tested at this size."
    return (
        f"{reason} The intervals were calibrated on the means of plots {plots}: a smaller area may lie outside "
        "them more often, and seem novel. `lvraster zonal` gives intervals for areas."
    ).strip()


def _running_sums(values: np.ndarray, width: float, stride: int) -> np.ndarray:
    """Sums of `width` values that lie `stride` apart, with the two at the ends counting in part.

    >>> _running_sums(np.array([1.0, 10, 100, 1000]), 2, 1)
    array([ 60.5, 605. ])
    """
    reach = math.ceil((width - 1) / 2)
    part, length = (width - 1) / 2 % 1, values.size - 2 * reach * stride
    left, start = (2 * reach - 1, stride) if part else (2 * reach + 1, 0)
    terms = [part * (values[:length] + values[2 * reach * stride :])] if part else []
    # Sums of 1, 2, 4, ... values make any count in a few passes.
    while left:
        if left & 1:
            terms.append(values[start : start + length])
            start += stride
        if left := left >> 1:
            values, stride = values[:-stride] + values[stride:], 2 * stride
    return sum(terms[1:], terms[0])
