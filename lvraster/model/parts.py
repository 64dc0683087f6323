"""The four parts of a model. Its words, its file and its adaptation are all made from these."""

from dataclasses import dataclass

from lvraster.errors import require
from lvraster.intervals.gauge import Adaptation
from lvraster.intervals.target import Target
from lvraster.latent.regression import Regression
from lvraster.model.calibration import Calibration
from lvraster.model.input import Input
from lvraster.model.record import FitRecord


@dataclass(frozen=True, eq=False, repr=False)
class Parts:
    """What a row must be, where it then lies, what follows from that, and where all this came from."""

    input: Input
    regression: Regression
    calibration: Calibration
    record: FitRecord

    def __post_init__(self) -> None:
        gauge, evidence, widths = self.calibration.gauge, self.calibration.evidence, self.calibration.widths
        n_bands, n_scores = self.regression.mean.size, self.regression.n_components
        require(
            self.input.bands.good.sum() == n_bands
            and (gauge.correction is None or gauge.correction.anchors.shape[1] == n_bands)
            and len(evidence.rows.position.scores) == len(evidence.scored.position.scores) == n_scores
            and max(gauge.curves.n_scores, widths.n_scores if widths else 0) <= n_scores,
            "the model's parts do not fit together",
        )

    @property
    def target(self) -> Target:
        return self.calibration.target

    @property
    def adaptation(self) -> Adaptation | None:
        gauge = self.calibration.gauge
        return gauge if isinstance(gauge, Adaptation) else None
