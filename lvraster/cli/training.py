"""The commands that work on measurements: `extract`, `fit`, `calibrate` and `evaluate`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from lvraster.atomic import check_outputs, write_bytes
from lvraster.cli.console import progress_bar, say, show, show_json
from lvraster.cli.summaries import evaluation_facts, model_facts, show_comparison, show_strata, show_sweep
from lvraster.errors import require, warn
from lvraster.estimator import LVIntervalRegressor
from lvraster.evaluation.baselines import global_conformal, pairs_bootstrap, residual_bootstrap
from lvraster.evaluation.metrics import Evaluation
from lvraster.evaluation.trial import Trial
from lvraster.model.model import Model, load_model
from lvraster.options import pick
from lvraster.references import extraction
from lvraster.references.bands_like import resample_like
from lvraster.references.measurements import Measurements, measurements
from lvraster.sensors.opening import SceneOptions, open_scene
from lvraster.spectra.bands import Bands
from lvraster.spectra.reflectance_scale import require_factor
from lvraster.tables.reading import TableOptions, is_table, read_table
from lvraster.tables.table import Table
from lvraster.writers.table import require_csv_name, write_spectra

_REFERENCE_OPTIONS = ("target", "pixels", "layer", "xy", "reference_crs", "max_samples", "random_state")


def extract(arguments: Namespace) -> None:
    require_csv_name(arguments.output)
    table = _read(arguments)
    write_spectra(table, arguments.output)
    print(f"{arguments.output}: {len(table)} spectra of {table.bands.good.sum()} bands.")


def fit(arguments: Namespace) -> None:
    estimator = LVIntervalRegressor()
    estimator.set_params(**{name: value for name, value in vars(arguments).items() if name in estimator.get_params()})
    if estimator.intervals != "binned" and {"n_bins", "interval_components"} & set(vars(arguments)):
        warn("--bins and --interval-components do nothing without --intervals binned.")
    if estimator.method in ("pls", "pcr") and {"kernel", "kernel_width", "ridge"} & set(vars(arguments)):
        warn(f"--kernel, --kernel-width and --ridge do nothing with --method {estimator.method}.")
    if estimator.calibration != "split" and "calibration_size" in arguments:
        warn("--calibration-size does nothing without --calibration split.")
    table = _read(arguments)
    table = replace(table, spectra=table.spectra * require_factor(arguments.input_scale))
    if arguments.bands_like:
        cubes = [open_scene(scene, wavelengths=arguments.like_wavelengths) for scene in arguments.bands_like]
        _check_outputs(arguments, *(file for cube in cubes for file in cube.attrs["files"]))
        table = resample_like(table, *cubes)
    rows = _measurements(arguments, table, None)
    with progress_bar("Fitting"):
        estimator.fit(rows.X, rows.y, target_name=rows.target_name, unit=arguments.unit, **_keywords(rows))
    _save(estimator.model_, estimator.summary_, arguments)
    _report(arguments, Trial.on_calibration_rows(estimator.model_))


def calibrate(arguments: Namespace) -> None:
    model, rows = _model_and_rows(arguments)
    model = model.recalibrated(rows.X, rows.y, input_scale=arguments.input_scale, **_keywords(rows))
    _save(model, Trial.on_calibration_rows(model).evaluation(), arguments)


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


def _check_outputs(arguments: Namespace, *more_inputs: Any) -> None:
    given = vars(arguments)
    outputs = [given[name] for name in ("output", "report") if given.get(name)]
    inputs = [given[name] for name in ("model", "reference", "wavelengths", "pairs_bootstrap") if given.get(name)]
    check_outputs(outputs, overwrite=arguments.overwrite, inputs=[*arguments.inputs, *inputs, *more_inputs])


def _read(arguments: Namespace) -> Table:
    """The spectra, from a table or from scenes. Outputs are checked first, so that no work is wasted."""
    _check_outputs(arguments)
    if arguments.command in ("fit", "calibrate"):
        require(arguments.output.suffix.lower() == ".lvm", f"The model {arguments.output} must end in .lvm.")
    scene_options, table_options = pick(SceneOptions, vars(arguments)), pick(TableOptions, vars(arguments))
    first = Path(arguments.inputs[0])
    if arguments.reference:
        require(not is_table(first), f"{first} is a table, but --reference is for scenes. Leave it out.")
        keywords = {name: getattr(arguments, name) for name in _REFERENCE_OPTIONS}
        with progress_bar("Extracting"):
            table = extraction.extract(
                arguments.inputs, arguments.reference, **keywords | vars(scene_options) | vars(table_options)
            )
    else:
        require(first.exists(), f"{first} does not exist. Check the path.")
        require(is_table(first), f"{first} is not a table (.csv, .tsv, .txt, .xlsx, .sli). A scene needs --reference.")
        require(len(arguments.inputs) == 1, "Found several tables, but can use one. Join them first.")
        require(not (arguments.pixels or arguments.layer), "--pixels and --layer need scenes and --reference.")
        scene_options.refuse_for_table(first)
        table = read_table(first, **vars(table_options))
    _check_outputs(arguments, *table.files)
    return table


def _measurements(arguments: Namespace, table: Table, model: Model | None) -> Measurements:
    # Extraction has already used a table of plots' own coordinates, and added the pixels'.
    xy = None if arguments.reference else arguments.xy
    return measurements(
        table, arguments.target, group=arguments.group, block_size=arguments.block_size, xy=xy, model=model
    )


def _model_and_rows(arguments: Namespace) -> tuple[Model, Measurements]:
    model = load_model(arguments.model)
    arguments.target = arguments.target or model.target.name
    return model, _measurements(arguments, _read(arguments), model)


def _keywords(rows: Measurements) -> dict[str, Any]:
    return {"groups": rows.groups, "wavelengths": rows.wavelengths, "fwhm": rows.fwhm}


def _baselines(arguments: Namespace, trial: Trial, rows: Measurements) -> dict[str, Evaluation]:
    model, results = trial.model, {}
    bands = {"wavelengths": rows.wavelengths, "fwhm": rows.fwhm, "input_scale": arguments.input_scale}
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
    if arguments.report:
        from lvraster.report.page import render_report

        write_bytes(arguments.report, render_report(trial).encode())


def _save(model: Model, summary: Evaluation, arguments: Namespace) -> None:
    model.save(arguments.output, overwrite=arguments.overwrite)
    show(model_facts(model) | evaluation_facts(summary) | {"promise": model.promise})
    say(f"Wrote {arguments.output}")
