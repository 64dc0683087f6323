"""A blend's estimate and doubt for many spectra, from one matrix product for all of its members."""

import numpy as np

from lvraster.latent.blend import Blend, Member
from lvraster.loops.matern import MaternSum
from lvraster.spectra.bandmap import as_slice

# Members share their training rows and so most of their errors. Their spread shows about half of their own error.
_DISAGREEMENT = 2.0


class BlendProjector:
    """Takes the products of `axes` with spectra less `mean`, which sets the precision."""

    def __init__(self, blend: Blend, mean: np.ndarray) -> None:
        dtype, mean = mean.dtype, mean.astype(float)
        shape = mean - mean.mean()
        # The first two rows give each spectrum's deviation without another pass over it.
        self.axes, self._members = np.array([2 * shape, np.ones(mean.size)]) / mean.size, []
        for member in blend.members:
            rows, factors = self._include(member.axes)
            self._members.append(_MemberProjector(member, rows, factors, mean, dtype))
        self._variance_of_mean = float(shape.var())
        self._weights = np.array(blend.weights, dtype)
        self._per_disagreement = _DISAGREEMENT / blend.typical_error

    def __call__(self, products: np.ndarray, norms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimate, the doubt, and T² in the kernel members' components, whose weakest show any added noise."""
        variance = norms / self.axes.shape[1] - products[1] ** 2 + products[0] + self._variance_of_mean
        deviation = np.sqrt(np.maximum(variance, 1e-12 * self._variance_of_mean + 1e-30))
        estimates, remoteness, t2 = np.array([member(products, deviation) for member in self._members]).transpose(
            1, 0, 2
        )
        estimate = self._weights @ estimates
        disagreement = np.square((estimates - estimate) * self._per_disagreement)
        return estimate, self._weights @ (remoteness + disagreement), self._weights @ t2

    def _include(self, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each axis as a multiple of a row of `self.axes`, which gains those it lacks. Members share many."""
        multiples = axes @ self.axes.T / np.maximum(np.square(self.axes).sum(axis=1), 1e-300)
        rows = np.argmax(np.abs(multiples) * np.linalg.norm(self.axes, axis=1), axis=1)
        factors = multiples[np.arange(len(axes)), rows]
        left_over = np.linalg.norm(axes - factors[:, None] * self.axes[rows], axis=1)
        is_new = left_over > 1e-13 * np.linalg.norm(axes, axis=1)
        rows[is_new], factors[is_new] = len(self.axes) + np.arange(is_new.sum()), 1
        self.axes = np.vstack([self.axes, axes[is_new]])
        return rows, factors


class _MemberProjector:
    def __init__(
        self, member: Member, rows: np.ndarray, factors: np.ndarray, mean: np.ndarray, dtype: np.dtype
    ) -> None:
        of_mean, self._member, self._rows = member.axes @ mean, member, as_slice(rows)
        self._factors, self._of_mean = factors[:, None].astype(dtype), of_mean[:, None].astype(dtype)
        self._centre = (member.centre if member.normalises else member.centre - of_mean)[:, None].astype(dtype)
        self._coefficients = member.coefficients.astype(dtype)
        if (landmarks := member.landmarks) is not None:
            self._precisions = (1 / np.maximum(landmarks.var(axis=0), 1e-30)).astype(dtype)
            # With a spectrum's coordinates, its squared length and a 1, these give Matérn's r² = 3d².
            terms = [-2 * landmarks.T, np.ones(len(landmarks)), np.square(landmarks).sum(axis=1)]
            self._kernels = MaternSum((3 * np.vstack(terms).T).astype(dtype, order="C"), self._coefficients)

    def __call__(self, products: np.ndarray, deviation: np.ndarray) -> tuple[np.ndarray, ...]:
        """The estimate, the remoteness from the training spectra, and T²."""
        member, terms = self._member, np.empty((self._factors.size + 2, deviation.size), deviation.dtype)
        coordinates = np.multiply(products[self._rows], self._factors, out=terms[:-2])
        if member.normalises:
            coordinates += self._of_mean
            coordinates /= deviation
        coordinates -= self._centre
        terms[-2], terms[-1] = np.einsum("hp,hp->p", coordinates, coordinates), 1
        if member.landmarks is None:
            return self._coefficients @ coordinates + member.intercept, terms[-2], np.zeros_like(deviation)
        sums, nearest = self._kernels(terms)
        t2 = self._precisions @ np.square(coordinates, out=coordinates)
        return sums + float(member.intercept + member.coefficients.sum()), nearest / (3 * member.spacing), t2
