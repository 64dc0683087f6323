"""What a published file holds, whatever its form."""

from dataclasses import dataclass

import numpy as np

from lvraster.spectra.bands import Bands


@dataclass(frozen=True, eq=False)
class Coefficients:
    """`weights` is (members, bands). `steps` is None if the file does not say how spectra are preprocessed."""

    bands: Bands
    weights: np.ndarray
    intercepts: np.ndarray
    name: str | None = None
    unit: str | None = None
    steps: tuple[str, ...] | None = None
    n_components: int | None = None
    rmse: float | None = None
    r2: float | None = None
    lowest: float | None = None
    highest: float | None = None
