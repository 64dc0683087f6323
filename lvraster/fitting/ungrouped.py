"""Noticing, from spectra and measurements alone, that rows are pixels of plots that nobody has named."""

import numpy as np

from lvraster.errors import warn
from lvraster.latent.kernels import exponents_between

# With fewer bands, the nearest spectrum says little.
_FEWEST_BANDS = 8
_COMPARED_ROWS = 1000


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
