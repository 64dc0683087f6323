"""Choosing, by cross-validation, how much ground around a point plot its spectrum should average."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from lvraster.errors import LVRasterError, warn, warnings_to
from lvraster.estimator import LVIntervalRegressor
from lvraster.intervals.conformal import group_weights
from lvraster.model.plot_size import metres
from lvraster.references.measurements import measurements
from lvraster.tables.table import Table

# Circles as large as squares of this many pixels a side.
_SIDES = (3, 5, 7)
# Blurring a map must be worth it: squared errors must fall by this share, and by more than a standard error.
_WORTHWHILE = 0.02


def best_of_radii(table_at: Callable[[float], Table], target: str, pixel_metres: float) -> Table:
    """The table at the radius whose default fit has the lowest held-out error. A larger one must be clearly better."""
    radius, best = 0.0, table_at(0.0)
    with warnings_to(lambda message: None):
        least = _squared_errors(best, target)
        for larger in (side * pixel_metres / math.sqrt(math.pi) for side in _SIDES):
            # A wider circle may reach pixels that lack a band, and leave too few rows.
            with suppress(LVRasterError):
                errors = _squared_errors(table := table_at(larger), target)
                gains = np.array([least[plot] - errors[plot] for plot in least if plot in errors])
                noise, enough = gains.std() / math.sqrt(gains.size), _WORTHWHILE * np.mean(list(least.values()))
                if gains.mean() > max(noise, enough):
                    radius, best, least = larger, table, errors
    chosen = f"circles of radius {metres(radius)} m predict" if radius else "no circle around the points predicts"
    warn(f"--radius auto: {chosen} {target} {'best' if radius else 'clearly better than their own pixels'}.")
    return best


def _squared_errors(table: Table, target: str) -> dict[str, float]:
    """Each plot's, by its id."""
    # The level is of no account here, and a low one needs few plots.
    calibration = LVIntervalRegressor(level=0.5).fit(measurements(table, target)).model_.calibration
    rows = calibration.evidence.scored
    ids, index = np.unique(rows.plots.ids, return_inverse=True)
    return dict(zip(ids, np.bincount(index, calibration.residuals(rows) ** 2 * group_weights(index)), strict=True))
