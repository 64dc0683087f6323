"""The report: one self-contained HTML page."""

import base64

from jinja2 import Environment, PackageLoader, StrictUndefined

from lvraster.evaluation.trial import Trial
from lvraster.model.model import Model
from lvraster.model.words import describe_bounds
from lvraster.report import figures
from lvraster.report.drawing import as_png
from lvraster.version import __version__

_TITLES = {
    figures.observed_against_predicted: "Observed against predicted",
    figures.error_against_width: "Error against half-width",
    figures.plots_by_fold: "Plots by fold",
    figures.coverage_by_level: "Coverage at other levels",
    figures.chance_reliability: "How reliable the chances are",
    figures.method_comparison: "Beside constant-width intervals",
    figures.component_choice: "Choice of components",
    figures.band_importance: "Coefficients by band",
    figures.bin_sweep: "Latent variables and bins",
    figures.widths_along_lvs: "Widths along each latent variable",
}


def render_report(trial: Trial) -> str:
    """The page as text. Whatever came from the user is escaped."""
    model, result = trial.model, trial.evaluation()
    sections = [
        {
            "title": title,
            "caption": draw.__doc__ or "",
            "png": base64.b64encode(as_png(draw(trial))).decode(),
            "is_wide": draw is figures.widths_along_lvs,
        }
        for draw, title in _TITLES.items()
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
