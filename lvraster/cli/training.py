"""The commands that work on measurements: `fit`, `calibrate` and `evaluate`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from lvraster.atomic import write_bytes
from lvraster.cli.console import progress_bar, say, show, show_json
from lvraster.cli.inputs import check_command_outputs, measured_rows, read_spectra
from lvraster.cli.summaries import evaluation_facts, model_facts, show_comparison, show_sites, show_strata, show_sweep
from lvraster.errors import require
from lvraster.estimator import LVIntervalRegressor
from lvraster.evaluation.baselines import global_conformal, pairs_bootstrap, residual_bootstrap
from lvraster.evaluation.metrics import Evaluation
from lvraster.evaluation.trial import Trial
from lvraster.model.model import Model, load_model
from lvraster.options import pick, warn_unused
from lvraster.references.bands_like import resample_like
from lvraster.references.measurements import Measurements, measurements
from lvraster.sensors.opening import open_scene
from lvraster.spectra.bands import Bands
from lvraster.spectra.reflectance_scale import require_factor
from lvraster.tables.reading import TableOptions, read_table


def fit(arguments: Namespace) -> None:
    estimator = LVIntervalRegressor()
    estimator.set_params(**{name: value for name, value in vars(arguments).items() if name in estimator.get_params()})
    estimator.warn_of_idle(vars(arguments))
    if not arguments.bands_like:
        warn_unused("without --bands-like", like_wavelengths=arguments.like_wavelengths)
    table = read_spectra(arguments)
    table = replace(table, spectra=table.spectra * require_factor(arguments.input_scale))
    if arguments.bands_like:
        cubes = [open_scene(scene, wavelengths=arguments.like_wavelengths) for scene in arguments.bands_like]
        check_command_outputs(arguments, *(file for cube in cubes for file in cube.attrs["files"]))
        table = resample_like(table, *cubes)
    rows = measured_rows(arguments, table, None)
    with progress_bar("Fitting"):
        estimator.fit(
            rows.X, rows.y, target_name=rows.target_name, unit=arguments.unit, sites=rows.sites, **_keywords(rows)
        )
    _save(estimator.model_, arguments)


def calibrate(arguments: Namespace) -> None:
    model, rows = _model_and_rows(arguments)
    model = model.recalibrated(rows.X, rows.y, input_scale=arguments.input_scale, **_keywords(rows))
    _save(model, arguments)


def evaluate(arguments: Namespace) -> None:
    model, rows = _model_and_rows(arguments)
    with progress_bar("Evaluating"):
        trial = Trial.on_new_rows(model, rows.X, rows.y, input_scale=arguments.input_scale, **_keywords(rows))
        result, baselines = trial.evaluation(), _baselines(arguments, trial, rows)
        sweep = trial.sweep() if arguments.sweep else {}
        _report(arguments, trial)
    if arguments.json:
        document = result.to_dict() | {"promise": model.promise}
        if baselines:
            document["baselines"] = {name: scores.to_dict() for name, scores in baselines.items()}
        if sweep:
            document["sweep"] = [{"components": h, "bins": k, **scores.to_dict()} for (h, k), scores in sweep.items()]
        show_json(document)
        return
    show(evaluation_facts(result, in_full=True) | {"promise": model.promise})
    show_strata(result)
    if baselines:
        show_comparison({model.rule.method: result} | baselines)
    if sweep:
        show_sweep(sweep)


def _model_and_rows(arguments: Namespace) -> tuple[Model, Measurements]:
    model = load_model(arguments.model)
    arguments.target = arguments.target or model.target.name
    return model, measured_rows(arguments, read_spectra(arguments), model)


def _keywords(rows: Measurements) -> dict[str, Any]:
    return {"groups": rows.groups, **_bands(rows)}


def _bands(rows: Measurements) -> dict[str, Any]:
    return {"wavelengths": rows.wavelengths, "fwhm": rows.fwhm, "band_names": rows.band_names}


def _baselines(arguments: Namespace, trial: Trial, rows: Measurements) -> dict[str, Evaluation]:
    model, results = trial.model, {}
    bands = {**_bands(rows), "input_scale": arguments.input_scale}
    if arguments.baselines or arguments.pairs_bootstrap:
        results["global_conformal"] = global_conformal(model, rows.X, **bands)
        results["residual_bootstrap"] = residual_bootstrap(model, rows.X, random_state=arguments.random_state, **bands)
    if arguments.pairs_bootstrap:
        table = read_table(arguments.pairs_bootstrap, **vars(pick(TableOptions, vars(arguments))))
        require(
            table.bands.positions.tolist() == Bands.of(rows.X.shape[1], rows.wavelengths).positions.tolist(),
            f"{arguments.pairs_bootstrap} has other bands than the rows to evaluate. Give both in one form.",
        )
        training = measurements(table, arguments.target, model=model)
        results["pairs_bootstrap"] = pairs_bootstrap(
            model, rows.X, training.X, training.y, random_state=arguments.random_state, **bands
        )
    return {name: trial.score(result, model.level) for name, result in results.items()}


def _report(arguments: Namespace, trial: Trial) -> None:
    if vars(arguments).get("report"):
        from lvraster.report.page import render_report

        write_bytes(arguments.report, render_report(trial).encode())


def _save(model: Model, arguments: Namespace) -> None:
    model.save(arguments.output, overwrite=arguments.overwrite)
    trial = Trial.on_calibration_rows(model)
    show(model_facts(model) | evaluation_facts(trial.evaluation()) | {"promise": model.promise})
    show_sites(trial.by_site())
    say(f"Wrote {arguments.output}")
    _report(arguments, trial)
