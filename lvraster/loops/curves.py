"""A sum of piecewise-linear curves."""

import numpy as np

from lvraster.loops.library import address, compiled


def sum_of_curves(terms: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Each row of `terms` has a curve through its row of `knots` and `heights`, flat beyond the outer knots.

    Summing clipped ramps is many times faster than searching for each value's segment.
    """
    steps = np.diff(knots)
    slopes = np.divide(np.diff(heights), steps, out=np.zeros(steps.shape), where=steps > 0)
    terms, knots, slopes = (np.ascontiguousarray(array, terms.dtype) for array in (terms, knots, slopes))
    total = np.full(terms.shape[1], heights[:, 0].sum(), terms.dtype)
    if library := compiled(terms.dtype):
        library.add_ramps(
            address(terms), *terms.shape, address(knots), address(slopes), slopes.shape[1], address(total)
        )
        return total
    ramp = np.empty_like(terms)
    for segment, slope in enumerate(slopes.T):
        np.clip(terms, knots[:, segment, None], knots[:, segment + 1, None], out=ramp)
        ramp -= knots[:, segment, None]
        total += np.einsum("t,tp->p", slope, ramp)
    return total
