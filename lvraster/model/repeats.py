"""Which rows are one plot: the one rule for a table, a fit, a calibration and an adaptation."""

import hashlib
import math
from collections.abc import Callable

import numpy as np

from lvraster.errors import warn
from lvraster.latent.kernels import exponents_between
from lvraster.model.given_rows import group_codes

# Spectra repeat by chance unless their bands' values could form this many times as many as there are.
_ROOM = 20
# From this many bands on, the very same spectrum twice is beyond any doubt.
_MANY_BANDS = 8
# With fewer bands, the nearest spectrum says little.
_FEWEST_BANDS = 8
_COMPARED_ROWS = 1000


def same_plots(spectra: np.ndarray, coordinates: np.ndarray | None, *labels: np.ndarray) -> np.ndarray:
    """Codes from 0, under which rows are one if they share a pixel's spectrum, a position, or any of the labels."""
    ties = [*labels, _by_spectrum(spectra)]
    if coordinates is not None:
        ties.append(np.unique(coordinates, axis=0, return_inverse=True)[1].ravel())
    return merged_groups(*ties)


def count_plots_once(
    spectra: np.ndarray, coordinates: np.ndarray | None, groups: np.ndarray, suffice: Callable[[np.ndarray], bool]
) -> np.ndarray:
    """The groups joined by `same_plots`, with a warning.

    Many rows may carry the position of their site, or a coarse spectrum. If joining those leaves groups that do not
    `suffice` for the work, they stay apart, and the warning says so.
    """
    merged, kind = same_plots(spectra, coordinates, groups), "row" if np.unique(groups).size == groups.size else "group"
    if not suffice(merged):
        sure = same_plots(spectra, None, groups) if spectra.shape[1] >= _MANY_BANDS else merged_groups(groups)
        if sure.max() > merged.max():
            warn(
                f"The {sure.max() + 1} {kind}s come from only {merged.max() + 1} position(s) or pixel(s), too few to "
                "count each as one plot. They count one by one, so intervals may be too narrow elsewhere. Give each "
                "plot its own position, or measure in more places."
            )
        merged = sure
    if repeats := np.unique(groups).size - 1 - merged.max():
        warn(
            f"{repeats} {kind}s repeat another {kind}'s spectrum or position, as plots in one pixel do. "
            "Each set counts as one."
        )
    return merged


def _by_spectrum(spectra: np.ndarray) -> np.ndarray:
    codes = group_codes([hashlib.sha1(row.tobytes()).hexdigest() for row in spectra], len(spectra))
    if spectra.shape[1] >= _MANY_BANDS:
        return codes
    possible = math.prod(np.unique(band).size for band in spectra.T)
    return codes if possible >= _ROOM * (codes.max() + 1) else np.arange(codes.size)


def merged_groups(*labellings: np.ndarray) -> np.ndarray:
    """Group codes under which rows stay together if they share a label in any of the labellings.

    >>> merged_groups(np.array([0, 0, 1, 2, 3]), np.array([5, 6, 6, 7, 8]))
    array([0, 0, 0, 1, 2])
    """
    codes = [np.unique(labels, return_inverse=True)[1] for labels in labellings]
    first, before = np.arange(codes[0].size), np.empty(0, int)
    while not np.array_equal(first, before):
        before = first
        for code in codes:
            lowest = np.full(code.max() + 1, first.size)
            np.minimum.at(lowest, code, first)
            first = first[lowest[code]]
    return np.unique(first, return_inverse=True)[1]


def given_again(spectra: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Mark the spectra that are among the `known` of an earlier table, but for rounding to four decimals."""
    found = []
    for block in np.array_split(spectra, len(spectra) // 1000 + 1):
        is_twin = -2 * exponents_between(block, known) <= 1e-7 * np.square(block).sum(axis=1, keepdims=True)
        found.append(is_twin.any(axis=1))
    return np.concatenate(found)


def warn_if_pixels_of_plots(spectra: np.ndarray, observed: np.ndarray, groups: np.ndarray) -> None:
    distinct = np.unique(groups, return_index=True)[1][:_COMPARED_ROWS]
    if spectra.shape[1] >= _FEWEST_BANDS and _look_like_pixels_of_plots(spectra[distinct], observed[distinct]):
        warn(
            "Most rows have the very same measurement as the row whose spectrum is nearest, as pixels of one plot do. "
            "If they are, pass --group (in Python, `groups` to this fit itself: a scikit-learn search keeps them to "
            "split by); otherwise skill is overstated and intervals are too narrow."
        )


def _look_like_pixels_of_plots(spectra: np.ndarray, observed: np.ndarray) -> bool:
    """A target that takes only a few values, such as a class, repeats without that meaning anything."""
    if not 10 <= np.unique(observed).size <= observed.size * 2 / 3:
        return False
    rows = np.nan_to_num(spectra - spectra[0], posinf=0, neginf=0)
    nearness = exponents_between(rows, rows)
    np.fill_diagonal(nearness, -np.inf)
    return bool(np.mean(observed[nearness.argmax(axis=1)] == observed) > 0.6)
