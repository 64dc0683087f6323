"""Noticing, from spectra and measurements alone, that rows are not independent."""

import hashlib

import numpy as np

from lvraster.errors import warn
from lvraster.latent.kernels import exponents_between
from lvraster.model.rows import group_codes, merged_groups

# With fewer bands, two spectra may be the same by chance, unless their measurements are too.
FEWEST_BANDS_FOR_TWINS, _FEWEST_BANDS_FOR_COPIES = 8, 4
_COMPARED_ROWS = 1000


def independent_groups(spectra: np.ndarray, observed: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The given groups, joined where they hold the very same spectrum."""
    has_groups, n_bands = groups.max() + 1 < groups.size, spectra.shape[1]
    if n_bands < _FEWEST_BANDS_FOR_COPIES:
        return groups
    rows = spectra if n_bands >= FEWEST_BANDS_FOR_TWINS else np.column_stack([spectra, observed])
    merged = merged_groups(groups, group_codes([hashlib.sha1(row.tobytes()).hexdigest() for row in rows], len(rows)))
    if repeats := groups.max() - merged.max():
        kind = "group" if has_groups else "row"
        warn(f"{repeats} {kind}s repeat another {kind}'s spectrum, as plots in one pixel do. Each set counts as one.")
    distinct = np.unique(merged, return_index=True)[1][:_COMPARED_ROWS]
    if (
        not has_groups
        and n_bands >= FEWEST_BANDS_FOR_TWINS
        and _look_like_pixels_of_plots(spectra[distinct], observed[distinct])
    ):
        warn(
            "Most rows have the very same measurement as the row whose spectrum is nearest, as pixels of one plot do. "
            "If they are, pass --group (in Python, `groups` to this fit itself: a scikit-learn search keeps them to "
            "split by); otherwise skill is overstated and intervals are too narrow."
        )
    return merged


def _look_like_pixels_of_plots(spectra: np.ndarray, observed: np.ndarray) -> bool:
    """A target that takes only a few values, such as a class, repeats without that meaning anything."""
    if not 10 <= np.unique(observed).size <= observed.size * 2 / 3:
        return False
    rows = np.nan_to_num(spectra - spectra[0], posinf=0, neginf=0)
    nearness = exponents_between(rows, rows)
    np.fill_diagonal(nearness, -np.inf)
    return bool(np.mean(observed[nearness.argmax(axis=1)] == observed) > 0.6)
