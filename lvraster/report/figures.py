"""The report's figures. Each function draws a `Trial`, and its docstring is the figure's caption."""

from textwrap import fill

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lvraster.errors import LVRasterError, require
from lvraster.evaluation.inspection import band_weights
from lvraster.evaluation.trial import Trial
from lvraster.intervals.chances import WORDS, limits_by_layer
from lvraster.intervals.conformal import rows_needed
from lvraster.references.map_area import usable_crs
from lvraster.report.drawing import GUIDE, MISS, OURS, RIVAL, literal, new_figure
from lvraster.scenes.grid import is_geographic, nearest_turn
from lvraster.scenes.metres import without_seam
from lvraster.writers.styles import CHANCE_COLOURS

_MOST_POINTS = 1500
_MOST_NAMED = 10
_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99)


def observed_against_predicted(trial: Trial) -> Figure:
    """Each row with its interval as a bar. Points far from the diagonal are large errors."""
    figure, (panel,) = new_figure()
    result, observed, label = trial.prediction(), trial.rows.observed, literal(trial.model.target.label)
    for rows, colour, name in _hits_and_misses(trial):
        panel.vlines(result.prediction[rows], result.lower[rows], result.upper[rows], color=colour, alpha=0.2, lw=1)
        panel.plot(result.prediction[rows], observed[rows], "o", ms=3, color=colour, label=name)
    for row in np.flatnonzero(np.isin(trial.rows.plots.ids, trial.suspects()))[:_MOST_NAMED]:
        point = (result.prediction[row], observed[row])
        panel.plot(*point, "o", ms=10, mfc="none", color=MISS)
        panel.annotate(literal(trial.rows.plots.ids[row]), point, (8, -3), textcoords="offset points", fontsize="small")
    panel.axline((observed.mean(), observed.mean()), slope=1, color=GUIDE, lw=0.8)
    panel.set(xlabel=f"Predicted {label}", ylabel=f"Observed {label}")
    panel.legend(edgecolor="none")
    return figure


def error_against_width(trial: Trial) -> Figure:
    """Each row's error by its half-width, which should be wide where errors are large. Points above the line miss."""
    trial.model.calibration.require_intervals()
    figure, (panel,) = new_figure()
    result = trial.prediction()
    errors = np.abs(result.prediction - trial.rows.observed)
    for rows, colour, name in _hits_and_misses(trial):
        panel.plot(result.half_width[rows], errors[rows], "o", ms=3, alpha=0.7, color=colour, label=name)
    panel.axline((0, 0), slope=1, color=GUIDE, lw=0.8, label="error = half-width")
    panel.set(
        xlabel=f"Half-width{_unit(trial)}", ylabel=f"Absolute error{_unit(trial)}", xlim=(0, None), ylim=(0, None)
    )
    panel.legend(edgecolor="none")
    return figure


def coverage_by_level(trial: Trial) -> Figure:
    """The same regression, calibrated at each level. Below the diagonal, intervals are too narrow."""
    trial.model.calibration.require_intervals()
    figure, (panel,) = new_figure()
    model, evidence = trial.model, trial.model.calibration.evidence
    # Student's and normal intervals reach any level.
    rows = np.inf if evidence.is_adapted else evidence.rows.n_groups or np.inf
    levels = [p for p in sorted({*_LEVELS, model.level}) if rows_needed(p, model.calibration.rule.asymmetric) <= rows]
    results = [trial.evaluation(level=level) for level in levels]
    nominal = 100 * np.array(levels)
    coverage, low, high = 100 * np.array([(r.coverage, r.coverage_low, r.coverage_high) for r in results]).T
    panel.fill_between(nominal, low, high, color=OURS, alpha=0.15, lw=0, label="95 % confidence")
    panel.plot(nominal, coverage, "o-", color=OURS, ms=4, label="measured")
    panel.axline((80, 80), slope=1, color=GUIDE, lw=0.8, label="ideal")
    panel.set(xlabel="Nominal level (%)", ylabel="Coverage (%)")
    panel.legend(edgecolor="none")
    return figure


def chance_reliability(trial: Trial) -> Figure:
    """The chances that --above gives, for limits at the deciles of these rows, against how often they came true.

    Of all that is called 80 % likely, 80 % should happen. A point beyond its grey bar is off by more than luck.
    """
    trial.model.calibration.require_intervals()
    figure, (panel,) = new_figure()
    observed = trial.rows.observed
    limits = limits_by_layer(np.quantile(observed, np.arange(1, 10) / 10))
    chances, happened = trial.chances(limits), observed > np.array([*limits.values()])[:, None]
    classes, edges, points = np.searchsorted([*WORDS.values()], chances), [0, *WORDS.values()], []
    for number, (words, colour) in enumerate(zip(WORDS, CHANCE_COLOURS, strict=True)):
        low, high = 100 * np.array(edges[number : number + 2])
        panel.axvspan(low, high, color=colour, alpha=0.2, lw=0)
        panel.text((low + high) / 2, 101, fill(words, 9), ha="center", va="bottom", fontsize="small")
        if (members := classes == number).any():
            # A row meets several limits, but is one witness.
            count = np.unique(trial.rows.groups[members.any(axis=0)]).size
            points.append((chances[members].mean(), happened[members].mean(), count))
    given, seen, counts = np.transpose(points)
    doubt = 1.96 * np.sqrt(given * (1 - given) / counts)
    panel.vlines(100 * given, 100 * (given - doubt), 100 * (given + doubt), RIVAL, lw=4, label="what luck explains")
    panel.plot(100 * given, 100 * seen, "o-", color=OURS, ms=5, label="measured", clip_on=False)
    panel.axline((0, 0), slope=1, color=GUIDE, lw=0.8, label="ideal")
    panel.set(xlabel="Chance given (%)", ylabel="Share that exceeded the limit (%)", xlim=(0, 100), ylim=(0, 100))
    panel.legend(edgecolor="none", loc="lower right")
    return figure


def component_choice(trial: Trial) -> Figure:
    """The error by the number of components. Unless one is given, the fewest that tie with the lowest are used.

    A blend uses them only to place spectra: for novelty, bins and the widths.
    """
    figure, (panel,) = new_figure()
    model = trial.model
    require(not model.record.publication, "A published model does not say how its components were chosen.")
    rmse, count = model.record.rmse_by_count, model.n_components
    panel.plot(np.arange(1, rmse.size + 1), rmse, "o-", ms=3, color=OURS)
    panel.plot(count, rmse[count - 1], "o", ms=10, mfc="none", color=MISS, label=f"used: {count}")
    if blend := model.regression.blend:
        panel.axhline(blend.typical_error, color=GUIDE, ls="--", lw=1, label="the blend, which predicts")
    scale = f" of the {model.target.transform}" if model.target.transform else _unit(trial)
    panel.set(xlabel="Components", ylabel=f"Cross-validated RMSE{scale}")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend(edgecolor="none")
    return figure


def plots_by_fold(trial: Trial) -> Figure:
    """The fit's plots, within the grey outline of the map. Those of one colour were held out together."""
    folds, crs = trial.model.calibration.folds, usable_crs(trial.model.calibration.evidence.scored.plots)
    if folds is None or folds.plots is None or folds.outline is None:
        raise LVRasterError("This model keeps no folds with positions. Fit it on plots that have coordinates.")
    figure, (panel,) = new_figure()
    (x, y, fold), (ring_x, ring_y, rings) = folds.plots.T, folds.outline.T
    if in_degrees := is_geographic(crs):
        x, ring_x = np.split(without_seam(np.r_[x, ring_x]), [x.size])
    for number in np.unique(rings):
        panel.plot(ring_x[rings == number], ring_y[rings == number], color=RIVAL, lw=1)
    # The palette pairs a dark and a light shade of each hue, and the dark ones come first.
    shades = colormaps["tab20"]((2 * fold + fold // 10).astype(int) % 20)
    panel.scatter(x, y, 14, shades, linewidths=0, zorder=3)
    panel.set_aspect(1 / max(np.cos(np.radians(np.median(y))), 0.1) if in_degrees else 1, "datalim")
    panel.set(xlabel="Longitude" if in_degrees else "x", ylabel="Latitude" if in_degrees else "y")
    panel.ticklabel_format(style="plain", useOffset=False)
    panel.locator_params(nbins=5)
    if in_degrees and x.max() > 180:
        panel.xaxis.set_major_formatter(lambda value, _: f"{nearest_turn(value, 0):.7g}")
    return figure


def widths_along_lvs(trial: Trial) -> Figure:
    """Half-widths and errors along each latent variable, in standard deviations of the training rows."""
    trial.model.calibration.require_intervals()
    scores, result = trial.rows.position.scores, trial.prediction()
    columns = min(len(scores), 5)
    rows = -(-len(scores) // columns)
    figure, axes = new_figure(rows, columns, (12, 1.0 + 1.8 * rows), sharey=True)
    shown = _thinned(scores.shape[1])
    errors = np.abs(result.prediction - trial.rows.observed)
    for number, (panel, score) in enumerate(zip(axes, scores, strict=False), 1):
        panel.plot(score[shown], errors[shown], ".", ms=3, color=RIVAL, alpha=0.6, label="absolute error")
        panel.plot(score[shown], result.half_width[shown], ".", ms=3, color=OURS, label="half-width")
        panel.set_xlabel(f"LV {number}")
    for unused in axes[len(scores) :]:
        unused.set_visible(False)
    figure.supylabel(f"Size{_unit(trial)}", fontsize="medium")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False, markerscale=3
    )
    return figure


def bin_sweep(trial: Trial) -> Figure:
    """Coverage of binned intervals, by the number of latent variables and bins. Red cells fall short of the level."""
    figure, (panel,) = new_figure()
    sweep, level = trial.sweep(), 100 * trial.model.level
    counts, bins = (sorted(set(values)) for values in zip(*sweep, strict=True))
    coverage = 100 * np.array([[sweep[count, k].coverage for k in bins] for count in counts])
    extent = (0.5, len(bins) + 0.5, 0.5, len(counts) + 0.5)
    image = panel.imshow(
        coverage, cmap="RdBu", vmin=level - 12, vmax=level + 12, origin="lower", extent=extent, aspect="auto"
    )
    for (row, column), value in np.ndenumerate(coverage):
        colour = "white" if abs(value - level) > 8 else "black"
        panel.text(column + 1, row + 1, f"{value:.0f}", ha="center", va="center", fontsize=8, color=colour)
    panel.set(xticks=bins, yticks=counts, xlabel="Bins, k", ylabel="Latent variables, H")
    figure.colorbar(image, label="Coverage (%)").ax.set_ylim(top=min(level + 12, 100))
    return figure


def band_importance(trial: Trial) -> Figure:
    """The coefficient of each standardised, preprocessed band; for a kernel model or a blend, its mean slope.

    Neighbouring bands share their weight, so read regions, not spikes.
    """
    figure, (panel,) = new_figure()
    bands = trial.model.input.bands
    weights = np.zeros(len(bands))
    weights[bands.good] = band_weights(trial.model)
    for stretch in bands.stretches(1.9):
        panel.plot(bands.positions[stretch], weights[stretch], ".-", ms=2, lw=1, color=OURS)
    panel.axhline(0, color=GUIDE, lw=0.8)
    panel.set(
        xlabel="Band" if bands.wavelengths is None else "Wavelength (nm)", ylabel="Change per deviation of the band"
    )
    return figure


def method_comparison(trial: Trial) -> Figure:
    """The intervals beside ones of one width, which cover too much on easy rows, and too little on hard ones."""
    trial.model.calibration.require_intervals()
    figure, (left, right) = new_figure(1, 2)
    observed, ours = trial.rows.observed, trial.prediction()
    widths = ours.half_width
    parts = np.array_split(
        np.argsort(widths if np.ptp(widths) else ours.prediction, kind="stable"), min(5, widths.size)
    )
    rivals = (
        (trial.prediction(method="global"), RIVAL, "constant width"),
        (ours, OURS, trial.model.calibration.rule.method),
    )
    for offset, (result, colour, name) in zip((-0.2, 0.2), rivals, strict=True):
        covered, places = ((result.lower <= observed) & (observed <= result.upper), np.arange(1, len(parts) + 1))
        left.bar(places + offset, [result.half_width[part].mean() for part in parts], 0.4, color=colour, label=name)
        right.plot(places, [100 * covered[part].mean() for part in parts], "o-", color=colour)
    right.axhline(100 * trial.model.level, color=GUIDE, lw=0.8)
    left.set(ylabel=f"Mean half-width{_unit(trial)}", xticks=places)
    right.set(ylabel="Coverage (%)", xticks=places)
    figure.supxlabel(f"Fifths of the rows, by {'half-width' if np.ptp(widths) else 'prediction'}", fontsize="medium")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def _unit(trial: Trial) -> str:
    return f" ({literal(trial.model.target.unit)})" if trial.model.target.unit else ""


def _thinned(count: int) -> np.ndarray:
    return np.arange(count) % (count // _MOST_POINTS + 1) == 0


def _hits_and_misses(trial: Trial) -> list[tuple[np.ndarray, str, str]]:
    result, observed = trial.prediction(), trial.rows.observed
    covered, shown = (result.lower <= observed) & (observed <= result.upper), _thinned(observed.size)
    if not trial.model.calibration.widths:
        return [(shown, OURS, "no interval")]
    return [(covered & shown, OURS, "inside its interval"), (~covered & shown, MISS, "outside")]
