"""The report: one self-contained HTML page."""

import base64

from jinja2 import Environment, PackageLoader, StrictUndefined

from lvraster.evaluation.trial import Trial
from lvraster.model.model import Model
from lvraster.model.words import describe_bounds
from lvraster.report import figures
from lvraster.report.drawing import as_png
from lvraster.version import __version__

_SECTIONS = (
    (
        figures.observed_against_predicted,
        "Observed against predicted",
        "Each bar is a row's interval. Points far from the diagonal are large errors.",
    ),
    (
        figures.error_against_width,
        "Error against half-width",
        "Good intervals are wide where errors are large. Points above the line are misses.",
    ),
    (
        figures.plots_by_fold,
        "Plots by fold",
        "Plots of one colour were held out together. The grey line is the outline of the map.",
    ),
    (
        figures.coverage_by_level,
        "Coverage at other levels",
        "The same regression, calibrated at each level. Below the diagonal, intervals are too narrow.",
    ),
    (
        figures.chance_reliability,
        "How reliable the chances are",
        "The chances that --above gives, for limits at the deciles of these rows. Of all that is called 80 % likely, "
        "80 % should happen. A point beyond its grey bar is off by more than luck explains.",
    ),
    (
        figures.method_comparison,
        "Beside constant-width intervals",
        "One width for all covers too much where prediction is easy, and too little where it is hard.",
    ),
    (
        figures.component_choice,
        "Choice of components",
        "Unless a number is given, the fewest components whose error ties with the lowest. "
        "A blend uses them only to place spectra: for novelty, bins and the widths.",
    ),
    (
        figures.band_importance,
        "Coefficients by band",
        "For standardised, preprocessed bands; for a kernel model or a blend, mean slopes. "
        "Neighbouring bands share their weight, so read regions, not spikes.",
    ),
    (
        figures.bin_sweep,
        "Latent variables and bins",
        "Coverage of binned intervals. Red cells fall short of the level.",
    ),
    (
        figures.widths_along_lvs,
        "Widths along each latent variable",
        "Scores are in standard deviations of the training rows.",
    ),
)


def render_report(trial: Trial) -> str:
    """The page as text. Whatever came from the user is escaped."""
    model, result = trial.model, trial.evaluation()
    sections = [
        {
            "title": title,
            "caption": caption,
            "png": base64.b64encode(as_png(draw(trial))).decode(),
            "is_wide": draw is figures.widths_along_lvs,
        }
        for draw, title, caption in _SECTIONS
        if _applies(draw, model)
    ]
    environment = Environment(loader=PackageLoader("lvraster.report", "."), autoescape=True, undefined=StrictUndefined)
    environment.filters["number"] = lambda value: "–" if value != value else f"{float(f'{value:.3g}'):g}"
    environment.filters["percent"] = lambda value: "–" if value != value else f"{100 * value:.1f}\N{NO-BREAK SPACE}%"
    return environment.get_template("page.html").render(
        model=model.describe(),
        result=result,
        is_too_wide=model.calibration.is_too_wide(result.median_width),
        bounds=describe_bounds(model.target),
        plot_size=model.input.plot_size,
        constant=trial.evaluation(method="global"),
        suspects=trial.suspects(),
        sites=trial.by_site(),
        rows_are_new=trial.rows_are_new,
        sections=sections,
        version=__version__,
    )


def _applies(draw: object, model: Model) -> bool:
    if draw is figures.plots_by_fold:
        return model.calibration.folds is not None and model.calibration.folds.plots is not None
    if draw is figures.bin_sweep:
        return model.calibration.rule.method == "binned"
    if draw in (figures.component_choice, figures.widths_along_lvs):
        return not model.record.publication
    return bool(model.calibration.widths) or draw in (figures.observed_against_predicted, figures.band_importance)
