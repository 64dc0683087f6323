"""A blend's estimate and doubt for many spectra, from one matrix product for all of its members."""

import numpy as np

from lvraster.latent.blend import KERNEL, Blend, Member
from lvraster.latent.kernels import PROFILES

# Members share their training rows and so most of their errors. Their spread shows about half of their own error.
_DISAGREEMENT = 2.0
# This many pixels' kernel values stay in a core's own cache.
_KERNEL_PIXELS = 128


class BlendProjector:
    """Works in the precision of `mean`, the (bands, 1) spectrum that has been subtracted from its input."""

    def __init__(self, blend: Blend, mean: np.ndarray) -> None:
        dtype, mean = mean.dtype, mean[:, 0].astype(float)
        members, shape = blend.members, mean - mean.mean()
        # The last two rows give each spectrum's deviation without another pass over it.
        axes = np.vstack([*(member.axes for member in members), 2 * shape / mean.size, np.ones(mean.size) / mean.size])
        self._axes = axes.astype(dtype)
        self._variance_of_mean = float(shape.var())
        self._ends = np.cumsum([len(member.axes) for member in members])
        self._members = [_MemberProjector(member, mean, dtype) for member in members]
        self._normalises = any(member.normalises for member in members)
        self._weights = np.array(blend.weights, dtype)
        self._per_disagreement = _DISAGREEMENT / blend.typical_error

    def __call__(self, centred: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimate, the doubt, and T² in the kernel members' components, whose weakest show any added noise."""
        *products, (cross, level) = np.split(self._axes @ centred, self._ends)
        deviation = None
        if self._normalises:
            variance = np.einsum("bp,bp->p", centred, centred) / len(centred) - level**2 + cross
            deviation = np.sqrt(np.maximum(variance + self._variance_of_mean, 1e-12 * self._variance_of_mean + 1e-30))
        results = [member(product, deviation) for member, product in zip(self._members, products, strict=True)]
        estimates, remoteness, t2 = np.array(results).transpose(1, 0, 2)
        estimate = self._weights @ estimates
        disagreement = np.square((estimates - estimate) * self._per_disagreement)
        return estimate, self._weights @ (remoteness + disagreement), self._weights @ t2


class _MemberProjector:
    def __init__(self, member: Member, mean: np.ndarray, dtype: np.dtype) -> None:
        of_mean, self._member = member.axes @ mean, member
        self._of_mean = of_mean[:, None].astype(dtype)
        self._centre = (member.centre if member.normalises else member.centre - of_mean)[:, None].astype(dtype)
        self._coefficients = member.coefficients.astype(dtype)
        if (landmarks := member.landmarks) is not None:
            self._precisions = (1 / np.maximum(landmarks.var(axis=0), 1e-30)).astype(dtype)
            halves = np.full(len(landmarks), -0.5)
            self._to_exponents = np.vstack([landmarks.T, halves, halves * np.square(landmarks).sum(axis=1)]).astype(
                dtype
            )

    def __call__(self, product: np.ndarray, deviation: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """The estimate, the remoteness from the training spectra, and T². `product` is overwritten."""
        member = self._member
        if member.normalises:
            product += self._of_mean
            product /= deviation
        coordinates = np.subtract(product, self._centre, out=product)
        lengths = np.einsum("hp,hp->p", coordinates, coordinates)
        if member.landmarks is None:
            return self._coefficients @ coordinates + member.intercept, lengths, np.zeros_like(lengths)
        terms = np.vstack([coordinates, lengths, np.ones_like(lengths)]).T
        estimate, nearest = np.empty((2, lengths.size), lengths.dtype)
        for start in range(0, lengths.size, _KERNEL_PIXELS):
            part = slice(start, start + _KERNEL_PIXELS)
            exponents = terms[part] @ self._to_exponents
            nearest[part] = exponents.max(axis=1)
            estimate[part] = PROFILES[KERNEL](exponents) @ self._coefficients
        t2 = self._precisions @ np.square(coordinates, out=coordinates)
        return estimate + member.intercept, np.abs(nearest) * (2 / member.spacing), t2
