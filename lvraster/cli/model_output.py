"""What the commands that make a model put out: its file and companions, and its evaluation as text."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lvraster.cli.console import say, show
from lvraster.evaluation.inspection import band_coefficients, held_out_rows
from lvraster.evaluation.metrics import Evaluation, Stratum
from lvraster.evaluation.trial import Trial
from lvraster.files.publishing import together, write_bytes
from lvraster.model.model import Model
from lvraster.model.words import describe_bounds
from lvraster.writers.csv_files import write_frame

COMPANIONS = ("report", "residuals", "coefficients")


def model_facts(model: Model) -> dict[str, Any]:
    facts = model.describe()
    return {
        "target": model.target.label,
        "model": facts["regression"],
        "bands": facts["n_bands"],
        "intervals": f"{model.level * 100:g} % {facts['intervals']}" if model.calibration.widths else "none",
        "bounds": describe_bounds(model.target),
        "plots": model.input.plot_size and str(model.input.plot_size),
    }


def show_fit(trial: Trial, end: str = "") -> None:
    model = trial.model
    evidence, facts = model.calibration.evidence, evaluation_facts(trial.evaluation())
    if evidence.n_clusters and not evidence.sites:
        groups = f" in {model.record.n_groups} groups" * (model.record.n_groups < len(trial.rows))
        facts["rows"] = f"{len(trial.rows)}{groups}, in {evidence.n_clusters} clusters"
    show(model_facts(model) | {"scored on": evidence.scored_on} | facts | {"promise": model.promise})
    _show_sites(trial.by_site())
    print(end=end)


def show_before_and_after(before: Evaluation, after: Evaluation) -> None:
    lines = {
        "bias": "bias",
        "RMSE": "rmse",
        "coverage": "coverage",
        "mean width": "mean_width",
        "score": "interval_score",
    }
    print(f"\n{'at the plots':<14}{'before':>10}{'after':>10}  (each plot left out in turn)")
    for name, field in lines.items():
        values, style = (getattr(before, field), getattr(after, field)), ".0%" if field == "coverage" else ".3g"
        print(f"{name:<14}" + "".join(f"{'–' if math.isnan(value) else format(value, style):>10}" for value in values))


def evaluation_facts(result: Evaluation, *, in_full: bool = False) -> dict[str, Any]:
    facts = {
        "rows": f"{result.n}" + (f" in {result.n_groups} groups" if result.n_groups < result.n else ""),
        "RMSE": f"{result.rmse:.4g}",
        "R²": f"{result.r2:.3f}" + ("" if result.has_skill else " (no skill)"),
        "bias": f"{result.bias:.3g}",
    }
    if math.isnan(result.coverage):
        return facts
    facts |= {
        "coverage": f"{result.coverage:.1%} (95 % confidence: {result.coverage_low:.1%} to {result.coverage_high:.1%})"
        + ("" if result.holds else ", short of the level"),
        "width": f"mean {result.mean_width:.4g}, median {result.median_width:.4g}",
    }
    if not in_full:
        return facts
    correlations = f"Pearson {result.pearson:.2f}, Spearman {result.spearman:.2f}"
    return facts | {
        "misses": f"{result.misses_above} above, {result.misses_below} below",
        "mean exceedance": f"{result.mean_exceedance:.4g}",
        "interval score": f"{result.interval_score:.4g}",
        "width and error": "the width is constant" if math.isnan(result.pearson) else correlations,
        "novel rows": "unknown" if math.isnan(result.novel_share) else f"{result.novel_share:.1%}",
    }


def show_strata(result: Evaluation) -> None:
    def line(strata: tuple[Stratum, ...]) -> str:
        return "".join(f"{f'{stratum.coverage:.0%} ({stratum.n})':>14}" for stratum in strata)

    if not result.coverage_by_width:
        return
    print("\nCoverage (and rows) in bins, from low to high")
    print(f"{'width':<6}{line(result.coverage_by_width)}")
    for number, strata in enumerate(result.coverage_by_lv, 1):
        print(f"{f'LV {number}':<6}{line(strata)}")


def _show_sites(sites: dict[str, Evaluation]) -> None:
    if not sites:
        return
    width = max(len(name) for name in ("left-out site", *sites))
    print(f"\n{'left-out site':<{width}}{'rows':>7}{'bias':>11}{'RMSE':>11}{'coverage':>10}{'mean width':>12}")
    for name, site in sites.items():
        print(
            f"{name:<{width}}{site.n:>7}{site.bias:>11.3g}{site.rmse:>11.3g}{site.coverage:>10.1%}{site.mean_width:>12.3g}"
        )


def show_comparison(results: dict[str, Evaluation]) -> None:
    print(f"\n{'':<20}{'coverage':>10}{'mean width':>12}{'score':>12}")
    for name, result in results.items():
        figures = f"{result.coverage:>10.1%}{result.mean_width:>12.4g}{result.interval_score:>12.4g}"
        print(f"{name.replace('_', ' '):<20}{figures}")


def show_sweep(sweep: dict[tuple[int, int], Evaluation]) -> None:
    counts, bins = (sorted(set(values)) for values in zip(*sweep, strict=True))
    print("\nCoverage of binned intervals on H latent variables with k bins")
    print("H \\ k" + "".join(f"{k:>8}" for k in bins))
    for count in counts:
        print(f"{count:<5}" + "".join(f"{sweep[count, k].coverage:>8.1%}" for k in bins))


def save_models(outputs: Mapping[Path, tuple[Trial, Mapping[str, Path | None]]]) -> None:
    """Write each model with its companions, all or none. The caller has checked that they may be written."""
    with together():
        for path, (trial, companions) in outputs.items():
            write_report(trial, companions.get("report"))
            for name, table_of in (("residuals", held_out_rows), ("coefficients", band_coefficients)):
                if file := companions.get(name):
                    write_frame(table_of(trial.model), file)
            trial.model.save(path, overwrite=True)
    for path in outputs:
        say(f"Wrote {path}")


def write_report(trial: Trial, path: Path | None) -> None:
    if path:
        from lvraster.report.page import render_report

        write_bytes(path, render_report(trial).encode())
