"""The commands that work on measurements: `fit` and `evaluate`."""

import re
from argparse import Namespace
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path

from lvraster.cli.console import progress_bar, show, show_json
from lvraster.cli.field_data import check_command_outputs, measurements_of, model_and_rows, read_spectra, scaling
from lvraster.cli.model_output import (
    COMPANIONS,
    evaluation_facts,
    save_models,
    show_comparison,
    show_fit,
    show_strata,
    show_sweep,
    write_report,
)
from lvraster.errors import brief_list, require, warn
from lvraster.estimator import LVIntervalRegressor
from lvraster.evaluation.baselines import global_conformal, pairs_bootstrap, residual_bootstrap
from lvraster.evaluation.metrics import Evaluation
from lvraster.evaluation.trial import Trial
from lvraster.model.given_rows import Measurements
from lvraster.options import pick, warn_unused
from lvraster.references.bands_like import resample_like
from lvraster.references.field_plots import are_plots
from lvraster.references.measurements import measurements
from lvraster.sensors.opening import open_scene
from lvraster.spectra.bands import Bands
from lvraster.spectra.offsets import darkest, is_stored, offset_suspicion, shift_of, warn_if_sunk
from lvraster.spectra.reflectance_scale import brightness, full_scale, require_factor
from lvraster.tables.reading import TableOptions, read_table
from lvraster.tables.table import Table
from lvraster.writers.csv_files import require_csv_name


def fit(arguments: Namespace) -> None:
    estimator = LVIntervalRegressor()
    estimator.set_params(**{name: value for name, value in vars(arguments).items() if name in estimator.get_params()})
    estimator.warn_of_idle(vars(arguments))
    targets = _targets(arguments)
    outputs = [path for target in targets for path in (target.model, *target.companions.values())]
    # A fault in any target shows before a fit is spent on another, and before anything is written.
    table, measured, trials = None, [], []
    for target in targets:
        # A raster's band and an automatic radius are chosen by the target.
        arguments.target = target.name
        table = _training_table(arguments, outputs) if table is None or arguments.radius == "auto" else table
        measured.append(measurements_of(arguments, table, target.name, None))
    for target, rows in zip(targets, measured, strict=True):
        with progress_bar(f"Fitting {target.name}"):
            trials.append(Trial.on_calibration_rows(estimator.fit(rows, unit=target.unit)))
    save_models({target.model: (trial, target.companions) for target, trial in zip(targets, trials, strict=True)})
    for trial in trials:
        show_fit(trial, end="\n" * (trial is not trials[-1]))


def _training_table(arguments: Namespace, outputs: list[Path]) -> Table:
    table = read_spectra(arguments, outputs)
    stored, factor = table.spectra[:: len(table) // 2000 + 1, table.bands.good].T, require_factor(arguments.input_scale)
    table, full = replace(table, spectra=table.spectra * factor), full_scale(brightness(stored) * factor)
    if arguments.input_offset is not None:
        warn_if_sunk(stored * factor, full)
    elif is_stored(stored) and (advice := offset_suspicion(darkest(stored), None, full)):
        warn(advice)
    if not arguments.bands_like:
        warn_unused("without --bands-like", like_wavelengths=arguments.like_wavelengths)
        return table
    cubes = [open_scene(scene, wavelengths=arguments.like_wavelengths) for scene in arguments.bands_like]
    check_command_outputs(arguments, outputs, *(file for cube in cubes for file in cube.attrs["files"]))
    return resample_like(table, *cubes)


@dataclass(frozen=True)
class _Target:
    name: str
    unit: str | None
    model: Path
    companions: dict[str, Path]


def _targets(arguments: Namespace) -> list[_Target]:
    """Each target with its files. With several, the output is a folder, and companions gain the target's name."""
    names, units, output = list(dict.fromkeys(arguments.targets)), arguments.units or [None], arguments.output
    companions = {name: path for name in COMPANIONS if (path := getattr(arguments, name))}
    for name in {"residuals", "coefficients"} & set(companions):
        require_csv_name(companions[name])
    if len(names) == 1:
        if len(set(units)) > 1:
            warn(f"--unit takes one value for each target, so {units[-1]} is used and not {brief_list(units[:-1])}.")
        return [_Target(names[0], units[-1], output, companions)]
    require(
        output.suffix.lower() != ".lvm" and not output.is_file(),
        f"Found {len(names)} targets, so the output must be a folder, not {output}. Name one, or give one --target.",
    )
    require(len(units) in (1, len(names)), f"Found {len(units)} units for {len(names)} targets. Give one, or one each.")
    require(
        not arguments.reference or are_plots(arguments.reference),
        "A reference raster gives one target at a time. Fit each on its own.",
    )
    targets = []
    for name, unit in zip(names, cycle(units)):
        stem = re.sub(r'[\\/:*?"<>|\s]', "_", name)
        own = {kind: path.with_stem(f"{path.stem}_{stem}") for kind, path in companions.items()}
        targets.append(_Target(name, unit, output / f"{stem}.lvm", own))
    return targets


def evaluate(arguments: Namespace) -> None:
    model, rows = model_and_rows(arguments)
    with progress_bar("Evaluating"):
        trial = Trial.on_new_rows(model, rows, **scaling(arguments))
        result, baselines = trial.evaluation(), _baselines(arguments, trial, rows)
        sweep = trial.sweep() if arguments.sweep else {}
        write_report(trial, arguments.report)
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
        show_comparison({model.calibration.rule.method: result} | baselines)
    if sweep:
        show_sweep(sweep)


def _baselines(arguments: Namespace, trial: Trial, rows: Measurements) -> dict[str, Evaluation]:
    model, results = trial.model, {}
    bands = {"wavelengths": rows.wavelengths, "fwhm": rows.fwhm, "band_names": rows.band_names, **scaling(arguments)}
    if arguments.baselines or arguments.pairs_bootstrap:
        results["global_conformal"] = global_conformal(model, rows.X, **bands)
        results["residual_bootstrap"] = residual_bootstrap(model, rows.X, random_state=arguments.random_state, **bands)
    if arguments.pairs_bootstrap:
        table = read_table(arguments.pairs_bootstrap, **vars(pick(TableOptions, vars(arguments))))
        table = table.plus(shift_of(arguments.input_scale, arguments.input_offset))
        require(
            table.bands.positions.tolist() == Bands.of(rows.X.shape[1], rows.wavelengths).positions.tolist(),
            f"{arguments.pairs_bootstrap} has other bands than the rows to evaluate. Give both in one form.",
        )
        training = measurements(table, arguments.target, model=model)
        results["pairs_bootstrap"] = pairs_bootstrap(
            model, rows.X, training.X, training.y, random_state=arguments.random_state, **bands
        )
    return {name: trial.score(result, model.level) for name, result in results.items()}
