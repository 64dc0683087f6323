"""The mean error of a zone, from the errors at plots: block kriging, as docs/zones.md describes it.

Errors are the sum of an unknown constant, a part that each pixel has alone, parts that are shared over ever longer
ranges on the ground, and a part that like spectra share. Each correlation is a bell curve, which averages over a
patch in closed form.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve, orth
from scipy.optimize import minimize

from lvraster.derived.zones.patches import Patches
from lvraster.intervals.conformal import student_quantile

_RANGE_STEP = 3.0
# Before the plots speak, no range is favoured: each part's deviation is half-normal, at half that of the errors.
# Its variance then follows a gamma distribution.
_PRIOR_SHAPE, _PRIOR_MEAN = 0.5, 0.25
# Where the prior alone holds a variance up, that is already its mean, and Student's tails would count the doubt twice.
_LEAST_FREEDOM = 5
_MOST_ABSORBED = 0.5


class ErrorField:
    """`places` is (planes, x and y, plots): on the ground in pixels, and by likeness in standard deviations.

    The part that a plot has alone is shared by as many pixels as it covers, `plot_pixels`.
    """

    def __init__(self, places: np.ndarray, errors: np.ndarray, plot_pixels: float = 1) -> None:
        extent = max(float(np.hypot(*np.ptp(places[0], axis=1))), 1)
        self._places, self._plot_pixels = places, plot_pixels
        self._ranges = (_RANGE_STEP ** np.arange(np.log(extent) // np.log(_RANGE_STEP) + 1), np.ones(1))
        self._parts = np.array([np.eye(errors.size), *self._correlations(places, places, np.zeros((2, 1, 1)))])
        self._unit = max(float(errors.std()), 1e-9)
        self._variances = _likely_variances(self._parts, (errors - errors.mean()) / self._unit)
        self._contrasts, self._mean_weights, _ = _solved(self._parts, self._variances)
        self._doubt = np.linalg.inv(_information(self._parts, self._variances, self._contrasts))

    def krige(self, zones: Sequence[Patches], level: float) -> tuple[np.ndarray, ...]:
        """The (zones, plots) weights that estimate each zone's mean error, its half-width, and its freedom."""
        within, to_plots = map(np.array, zip(*map(self._averages, zones), strict=True))
        weights = self._variances @ to_plots @ self._contrasts + self._mean_weights
        among_plots = np.transpose([np.sum(weights @ part * weights, axis=1) for part in self._parts])
        by_part = (within - 2 * np.einsum("zkp,zp->zk", to_plots, weights) + among_plots) * self._variances
        variance = by_part.sum(axis=1)
        # Satterthwaite's degrees of freedom, from how well the plots tell the parts that matter to each zone.
        freedom = np.maximum(2 * variance**2 / np.sum(by_part @ self._doubt * by_part, axis=1), _LEAST_FREEDOM)
        freedom = np.minimum(freedom, weights.shape[1] - 1)
        return weights, student_quantile((1 + level) / 2, freedom) * self._unit * np.sqrt(variance), freedom

    def optimism(self, scores: np.ndarray) -> float:
        """How many times larger errors are away from the plots, for a regression on these (scores, plots).

        A regression absorbs some of the error that neighbouring plots share, and leaving out one of them does not
        show it. This is Akaike's final prediction error, for the share absorbed beyond that of independent plots.
        """
        basis, count = orth((scores - scores.mean(axis=1, keepdims=True)).T), scores.shape[1]
        on_ground = np.average(self._parts[:-1], axis=0, weights=self._variances[:-1])
        absorbed = np.clip((np.trace(basis.T @ on_ground @ basis) - basis.shape[1]) / count, 0, _MOST_ABSORBED)
        return float(np.sqrt((1 + absorbed) / (1 - absorbed)))

    def _averages(self, zone: Patches) -> tuple[np.ndarray, np.ndarray]:
        """Each part's mean correlation among a zone's pixels, and between them and each plot."""
        weights, centres, spreads = zone.weights / zone.weights.sum(), zone.centres, zone.spreads[:, :, None]
        within = self._correlations(centres, centres, spreads + spreads.mT) @ weights @ weights
        to_plots = weights @ self._correlations(centres, self._places, spreads)
        alone = min(self._plot_pixels / zone.effective_pixels, 1)
        return np.r_[alone, within], np.vstack([np.zeros(to_plots.shape[1]), to_plots])

    def _correlations(self, these: np.ndarray, those: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """(shared parts, these, those). `spreads` are the sums of both sides', in each plane."""
        squares = np.square(these[..., None] - those[:, :, None]).sum(axis=1)
        curves = []
        for ranges, square, spread in zip(self._ranges, squares, spreads, strict=True):
            sharp = np.square(ranges)[:, None, None]
            # The floor keeps out numbers so small that arithmetic on them is slow.
            curves.append(sharp / (sharp + spread) * np.exp(np.maximum(square * (-0.5 / (sharp + spread)), -50)))
        return np.concatenate(curves)


def _solved(parts: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The inverse covariance with the constant taken out, the weights that estimate that, and the log determinant."""
    factor = cho_factor(np.tensordot(variances, parts, 1))
    inverse = cho_solve(factor, np.eye(parts.shape[1]))
    totals = inverse.sum(axis=0)
    weights = totals / totals.sum()
    return inverse - np.outer(totals, weights), weights, 2 * np.log(np.diag(factor[0])).sum() + np.log(totals.sum())


def _likely_variances(parts: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each part's variance, by restricted likelihood and the prior. The mode of a gamma's log lies at its mean.

    So a range of which the plots say nothing keeps its share, where the likelihood alone would often give it none.
    """

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        variances = np.exp(logs)
        contrasts, _, log_determinant = _solved(parts, variances)
        whitened = contrasts @ errors
        slopes = variances * np.tensordot(parts, contrasts - np.outer(whitened, whitened)) / 2
        prior = _PRIOR_SHAPE * np.sum(variances / _PRIOR_MEAN - logs)
        return (log_determinant + errors @ whitened) / 2 + prior, slopes + _PRIOR_SHAPE * (variances / _PRIOR_MEAN - 1)

    start = np.full(len(parts), -np.log(len(parts)))
    return np.exp(minimize(cost, start, jac=True, method="L-BFGS-B", bounds=[(-10, 3)] * len(parts), tol=1e-6).x)


def _information(parts: np.ndarray, variances: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """What the plots and the prior tell of the variances' logs."""
    products = contrasts @ parts
    from_plots = np.einsum("kij,lji->kl", products, products) * np.outer(variances, variances) / 2
    return from_plots + _PRIOR_SHAPE * np.eye(len(parts))
