"""A weighted mean of a few ridge regressions, each on the principal components of its own view of the spectrum."""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import require, require_choice
from lvraster.spectra.views import VIEW_WORDS

KERNEL = "matern"


@dataclass(frozen=True)
class MemberRecipe:
    """`width` is None for a linear member, and otherwise in units of the scores' root mean square.

    `ridge` is a share of the kernel's variance. A `tempered` kernel sees each component divided by the root of its
    singular value, so that weak components count for more. It sees the first `rank` of them, or all there are.
    """

    view: str
    ridge: float
    width: float | None = None
    tempered: bool = False
    rank: int = 32

    def __post_init__(self) -> None:
        require_choice("view", self.view, VIEW_WORDS)


@dataclass(frozen=True, eq=False)
class Member:
    """A spectrum x has the coordinates ``axes @ x - centre``; if the member `normalises`, with x over its deviation.

    Without `landmarks`, the `coefficients` weigh the coordinates, whose squared length is the leverage. With them,
    they weigh the kernel values, and the squared distance to the nearest landmark, over `spacing`, takes its place.
    """

    recipe: MemberRecipe
    normalises: bool
    axes: np.ndarray
    centre: np.ndarray
    coefficients: np.ndarray
    intercept: float
    landmarks: np.ndarray | None = None
    spacing: float = 1.0

    def __post_init__(self) -> None:
        require(
            self.axes.ndim == 2
            and self.axes.size
            and self.centre.shape == self.axes.shape[:1]
            and self.coefficients.ndim == 1
            and self.coefficients.size
            and (
                self.coefficients.shape == self.centre.shape
                if self.landmarks is None
                else self.landmarks.shape == (self.coefficients.size, self.centre.size)
            )
            and self.spacing > 0,
            "a member's arrays do not fit together",
        )


@dataclass(frozen=True, eq=False)
class Blend:
    """`weights` sum to 1. `typical_error` is the cross-validated RMSE, against which disagreement is measured."""

    members: tuple[Member, ...]
    weights: tuple[float, ...]
    typical_error: float

    def __post_init__(self) -> None:
        require(
            len(self.members) == len(self.weights) > 0
            and min(self.weights) > 0
            and all(member.axes.shape[1] == self.n_bands for member in self.members)
            and self.typical_error > 0,
            "the blend's members do not fit together",
        )

    @property
    def n_bands(self) -> int:
        return self.members[0].axes.shape[1]
