"""Calibrating for a site that the model has not seen, from training sites that were left out in turn.

No theorem covers a handful of sites. docs/benchmarks.md measures how this does.
"""

import numpy as np

from lvraster.intervals.conformal import group_weights, student_quantile
from lvraster.intervals.scale import side_factors

# The next site may be noisier than any so far, the more likely the fewer those are.
_MARGIN = 0.75
_SHARES = (np.arange(100) + 0.5) / 100


def site_factors(ratios: np.ndarray, sites: np.ndarray, level: float, asymmetric: bool) -> np.ndarray:
    """The factors below and above: enough for the left-out sites as they were, and for a new site's bias."""
    parts = [ratios[sites == site] for site in np.unique(sites)]
    seen = np.multiply(side_factors(_pooled_quantile, ratios, sites, level, asymmetric), 1 + _MARGIN / len(parts))
    # A few biases say little of their spread, so the next one follows Student's distribution.
    biases = np.sqrt(np.mean([part.mean() ** 2 for part in parts])) * student_quantile(_SHARES, len(parts) + 1)
    within = np.concatenate([np.quantile(part - part.mean(), _SHARES) for part in parts])
    possible = np.add.outer(within, biases).ravel()
    return np.maximum(seen, side_factors(_pooled_quantile, possible, np.zeros(possible.size), level, asymmetric))


def _pooled_quantile(values: np.ndarray, sites: np.ndarray, level: float) -> float:
    """With each site weighing the same.

    >>> _pooled_quantile(np.array([1.0, 2, 3, 4, 8]), np.array([0, 0, 0, 0, 1]), 0.5)
    4.0
    """
    return float(np.quantile(values, level, weights=group_weights(sites), method="inverted_cdf"))
