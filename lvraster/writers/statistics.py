"""What a finished map holds."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from lvraster.errors import warn
from lvraster.model.prediction import TOO_NOVEL, Flag
from lvraster.scenes.grid import Window
from lvraster.writers.staging import StagedMap

LARGE_SHARE = 0.1
_SAMPLE_PIXELS = 20_000


@dataclass(frozen=True)
class PixelCounts:
    """`mapped` pixels have values; `novel` and `beyond_training_range` are among them.

    `too_novel` pixels are those among the `masked` that `max_novelty` left out.
    """

    total: int
    mapped: int
    no_data: int
    masked: int
    invalid_band: int
    novel: int
    beyond_training_range: int
    too_novel: int = 0

    @classmethod
    def of(cls, by_value: np.ndarray) -> "PixelCounts":
        """The counts, from how often each value of the flags occurs."""
        no_data, masked, invalid, novel, beyond = (
            int(by_value @ (np.arange(by_value.size) & flag > 0)) for flag in map(int, Flag)
        )
        total, too_novel = int(by_value.sum()), int(by_value[TOO_NOVEL : TOO_NOVEL + 1].sum())
        mapped = total - no_data - masked - invalid
        return cls(total, mapped, no_data, masked, invalid, novel - too_novel, beyond, too_novel)

    def warn_if_novel(self, what: str) -> None:
        if self.novel_share > LARGE_SHARE:
            warn(
                f"{self.novel_share:.0%} of the {what} are novel: unlike the training spectra. Their intervals "
                "promise nothing; --max-novelty 1 leaves them out."
            )

    @property
    def novel_share(self) -> float:
        return self.novel / self.mapped if self.mapped else 0.0


@dataclass(frozen=True)
class LayerStatistics:
    """`usual` is the range that a colour ramp should span."""

    minimum: float
    maximum: float
    mean: float
    deviation: float
    valid_percent: float
    usual: tuple[float, float]


def count_pixels(staged: StagedMap) -> PixelCounts:
    by_strip = [np.bincount(staged.flags.read(*strip).ravel(), minlength=256) for strip in staged.strips()]
    return PixelCounts.of(np.sum(by_strip, axis=0))


def layer_statistics(staged: StagedMap, threads: Executor) -> dict[str, LayerStatistics]:
    """Exact statistics of each layer that has any value."""
    total = staged.grid.shape[0] * staged.grid.shape[1]

    def look_at(strip: Window) -> tuple[list[tuple[float, ...]], np.ndarray, np.ndarray]:
        block = staged.values.read(*strip)
        rows, columns = np.divmod(np.arange(0, block[0].size, total // _SAMPLE_PIXELS + 1), block.shape[2])
        return list(map(_summary, block)), block[:, rows, columns], staged.flags.read(*strip)[0, rows, columns]

    summaries, samples, flags = zip(*threads.map(look_at, staged.strips()), strict=True)
    statistics = {}
    for name, strips, drawn in zip(staged.layers, np.swapaxes(summaries, 0, 1), np.hstack(samples), strict=True):
        sizes, lows, highs, means, squares = strips.T
        if sizes.any():
            mean = np.average(means, weights=sizes)
            deviation = np.sqrt((squares.sum() + sizes @ (means - mean) ** 2) / sizes.sum())
            usual = usual_range(drawn, np.hstack(flags)) or (lows.min(), highs.max())
            statistics[name] = LayerStatistics(
                lows.min(), highs.max(), mean, deviation, 100 * sizes.sum() / total, usual
            )
    return statistics


def _summary(layer: np.ndarray) -> tuple[float, ...]:
    """The finite values' number, least, greatest, mean, and sum of squared deviations."""
    values = layer[np.isfinite(layer)]
    if not values.size:
        return 0, np.inf, -np.inf, 0, 0
    mean = values.mean(dtype=float)
    deviations = np.subtract(values, mean, dtype=float)
    return values.size, values.min(), values.max(), mean, deviations @ deviations


def usual_range(values: np.ndarray, flags: np.ndarray) -> tuple[float, float] | None:
    """The 2nd to 98th percentile. Clouds and roofs give wild values, so novel pixels count only if nearly all are."""
    valid = np.isfinite(values)
    ordinary = valid & (flags & int(Flag.NOVEL_SPECTRUM) == 0)
    chosen = values[ordinary if ordinary.sum() > 0.1 * valid.sum() else valid]
    return (float(np.percentile(chosen, 2)), float(np.percentile(chosen, 98))) if chosen.size else None
