"""What the user asks of a fit, checked before any work."""

from dataclasses import dataclass
from numbers import Real

from lvraster.errors import is_count, require, require_choice
from lvraster.intervals.widths import IntervalRule
from lvraster.latent.kernels import PROFILES
from lvraster.spectra.bands import Range


@dataclass(frozen=True)
class Settings:
    """See `LVIntervalRegressor` for the meaning of each field. None means "auto"."""

    method: str
    n_components: int | None
    kernel: str
    kernel_width: float | None
    ridge: float | None
    standardize: bool
    rule: IntervalRule
    calibration: str
    calibration_size: float
    target_transform: str | None
    bounds: tuple[float | None, float | None] | None
    block_size: float | None
    preprocessing: tuple[str, ...]
    keep: tuple[Range, ...]
    drop: tuple[Range, ...]

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("auto", "pls", "pcr", "kpls", "kpcr"))
        require_choice("kernel", self.kernel, ("auto", "linear", *PROFILES))
        require_choice("calibration", self.calibration, ("cv", "split"))
        count, width, ridge, size = self.n_components, self.kernel_width, self.ridge, self.calibration_size
        require(
            count is None or is_count(count),
            f"The number of components is {count!r}, but must be a whole number from 1 up.",
        )
        require(width is None or 0 < width < float("inf"), f"The kernel width is {width!r}, but must be positive.")
        require(ridge is None or 0 <= ridge < float("inf"), f"The ridge is {ridge!r}, but must be 0 or more.")
        require(
            0 < size < 1 or (isinstance(size, Real) and size >= 1 and float(size).is_integer()),
            f"The calibration size is {size!r}, but must be a share below 1 or a whole number.",
        )

    @property
    def may_blend(self) -> bool:
        """A number of components, a kernel, a width and a ridge belong to the paper's methods, and so ask for one."""
        named = (self.n_components, self.kernel_width, self.ridge)
        return self.method == "auto" and self.kernel == "auto" and named == (None, None, None)
