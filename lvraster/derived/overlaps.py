"""Where two maps see the same ground they test each other, at no cost in plots."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from lvraster.derived.finished_maps import FinishedMap
from lvraster.derived.mosaic_grid import windows_under
from lvraster.errors import brief_list
from lvraster.mapping.predict import NO_UNIT
from lvraster.model.prediction import LAYERS
from lvraster.scenes.grid import Grid, Window, look_up
from lvraster.storage.pieces import overlap as common_part
from lvraster.storage.pieces import size_of

# Two `maps`, and over the `pixels` sampled: the second's median `shift` from the first, their `typical_difference`,
# what their intervals have `allowed`, the share that differ `beyond` that, and whether they `disagree`.
# Also the share of the sample that is `novel` in either map, and the share `left_out` for that.
Overlap = dict[str, Any]

_PIXELS_IN_BLOCK, _MOST_BLOCKS, _FEWEST_PIXELS = 4096, 6, 30
# A bias of this share of a half-width doubles the misses of a 95 % interval.
_LARGE_SHIFT = 1 / 3
_TOO_MANY_MISSES = 3
# With more novel pixels than this, the rest are the ground that shows a fault least, such as water.
_MOSTLY = 3 / 4
# As shares of a disputed shift: a map's other neighbours clear it within the first, and accuse it beyond the second.
_CLEARING, _ACCUSING = 1 / 10, 1 / 2


def compare_overlaps(maps: Sequence[FinishedMap], grid: Grid, block: int) -> list[Overlap]:
    """Each pair of maps that share enough ground, on a sample of the mosaic's `grid`."""
    by_block, shared = defaultdict(list), defaultdict(list)
    for number, finished in enumerate(maps):
        for index, window, _ in () if finished.is_lazy else windows_under(grid, finished.grid, block):
            by_block[index].append((number, window))
    for found in by_block.values():
        for (first, one), (second, other) in combinations(found, 2):
            rows, columns = both = common_part(one, other)
            if all(size_of(both)):
                shared[first, second].append((rows, columns))
    names, overlaps = _short_names(maps), []
    for (first, second), windows in shared.items():
        if facts := _compared([maps[first], maps[second]], grid, windows):
            overlaps.append({"maps": [names[first], names[second]]} | facts)
    return overlaps


def verdict_on(overlaps: list[Overlap]) -> str:
    """Which maps disagree, if any do."""
    culprits = "; ".join(_standing_apart(overlaps))
    return culprits and f"{culprits}, so the intervals may not hold there."


def shows_agreement(overlap: Overlap) -> bool:
    """Whether an overlap speaks for its two maps. One that is half novel, or more, does not."""
    return not overlap["disagree"] and overlap["novel"] < 1 / 2


def describe_overlap(overlap: Overlap, provenance: Mapping[str, Any]) -> str:
    (first, second), unit = overlap["maps"], "" if provenance["unit"] == NO_UNIT else f" {provenance['unit']}"
    found = (
        f"Where {second} overlaps {first}, it predicts {overlap['shift']:+.3g}{unit}, and a typical pixel differs by "
        f"{overlap['typical_difference']:.3g}."
    )
    if overlap["allowed"] is not None:
        found += f" The intervals allow a pixel {overlap['allowed']:.3g}, which {overlap['beyond']:.0%} exceed."
    fate = "left out" if overlap["left_out"] else "compared all the same"
    return found + f" The {overlap['novel']:.1%} that are novel are {fate}." * (overlap["novel"] >= 0.001)


def _compared(pair: list[FinishedMap], grid: Grid, windows: list[Window]) -> Overlap | None:
    values = _shared_pixels(pair, grid, windows)
    if values.shape[-1] < _FEWEST_PIXELS:
        return None
    is_novel = values[:, LAYERS.index("novelty")] > 1
    # Two predictions that are cut at one bound agree whatever the scenes hold. Metadata does not name the bounds.
    is_cut = (values[:, 0] == values[:, 0].min()).all(axis=0) | (values[:, 0] == values[:, 0].max()).all(axis=0)
    # Clouds are novel and are left out, unless the lighting has made most of a line so.
    novel, is_ordinary = float(is_novel.any(axis=0).mean()), ~is_novel.any(axis=0) & ~is_cut
    has_enough = novel <= _MOSTLY and is_ordinary.sum() >= _FEWEST_PIXELS
    values = values[..., is_ordinary if has_enough else ~is_cut]
    if values.shape[-1] < _FEWEST_PIXELS:
        return None
    prediction, lower, upper, half_width, _ = values.transpose(1, 0, 2).astype(float)
    differences = prediction[1] - prediction[0]
    # Each interval counts by the side that faces the other map, and the two as independent errors would.
    facing = np.where([differences > 0, differences <= 0], upper - prediction, prediction - lower)
    has_intervals, shift = np.isfinite(facing).all(), float(np.median(differences))
    beyond = float(np.mean(np.abs(differences) > np.hypot(*facing)))
    yardstick = np.median(half_width.min(axis=0)) if has_intervals else 2 * prediction.std(axis=1).min()
    misses = 1 - float(pair[0].provenance["level"])
    is_lit_apart = np.ptp(is_novel.mean(axis=1)) > _MOSTLY
    return {
        "pixels": differences.size,
        "shift": shift,
        "typical_difference": float(np.median(np.abs(differences))),
        "allowed": float(np.median(np.hypot(*half_width))) if has_intervals else None,
        "beyond": beyond if has_intervals else None,
        "novel": novel,
        "left_out": novel if has_enough else 0.0,
        "disagree": bool(is_lit_apart or abs(shift) > _LARGE_SHIFT * yardstick or beyond > _TOO_MANY_MISSES * misses),
    }


def _shared_pixels(pair: list[FinishedMap], grid: Grid, windows: list[Window]) -> np.ndarray:
    """(2, five layers, pixels) that both maps have, from a few windows drawn over all the overlap."""
    samples = [np.empty((2, len(LAYERS), 0), np.float32)]
    for number in np.random.default_rng(0).permutation(len(windows)):
        rows, columns = windows[number]
        step = int(np.sqrt((rows.stop - rows.start) * (columns.stop - columns.start) / _PIXELS_IN_BLOCK)) or 1
        x, y = grid.to_map(*np.mgrid[rows.start : rows.stop : step, columns.start : columns.stop : step] + 0.5)
        both = np.array(
            [look_up(m.read, *m.grid.pixels_at(x, y, grid.crs), len(m.layers) + 1)[: len(LAYERS)] for m in pair]
        )
        if (is_shared := np.isfinite(both[:, 0]).all(axis=0)).any():
            samples.append(both[:, :, is_shared])
        if len(samples) > _MOST_BLOCKS:
            break
    return np.concatenate(samples, axis=2)


def _standing_apart(overlaps: list[Overlap]) -> Iterator[str]:
    """The blame goes to the map with the most disputes. A lone one names both, unless other overlaps decide."""
    disputes = [overlap for overlap in overlaps if overlap["disagree"]]
    witnesses = list(filter(shows_agreement, overlaps))
    while disputes:
        ((worst, _),) = Counter(name for overlap in disputes for name in overlap["maps"]).most_common(1)
        own = [overlap for overlap in disputes if worst in overlap["maps"]]
        guilt = {name: _guilt(name, own[0], witnesses) for name in own[0]["maps"]}
        if len(own) == 1 and len(set(guilt.values())) == 1:
            yield "{} and {} disagree where they overlap".format(*own[0]["maps"])
        else:
            worst = max(guilt, key=guilt.__getitem__) if len(own) == 1 else worst
            others = [name for overlap in own for name in overlap["maps"] if name != worst]
            yield f"{worst} stands apart from {brief_list(others, 4)}"
        disputes = [overlap for overlap in disputes if overlap not in own]


def _guilt(name: str, dispute: Overlap, witnesses: list[Overlap]) -> int:
    """1 if the map's shift recurs in its other overlaps, -1 if it is absent there, and 0 if they do not tell."""
    disputed, *others = (o["shift"] * (-1) ** o["maps"].index(name) for o in (dispute, *witnesses) if name in o["maps"])
    share = np.median(others) / disputed if others and disputed else np.nan
    return int(share > _ACCUSING) - int(abs(share) < _CLEARING)


def _short_names(maps: Sequence[FinishedMap]) -> list[str]:
    """Namesakes gain their place in the list."""
    uses = Counter(names := [Path(finished.name).name for finished in maps])
    return [name if uses[name] == 1 else f"{name} (map {number})" for number, name in enumerate(names, 1)]
