"""Many inputs into one folder. One bad input does not stop the rest, and a rerun finishes what is left."""

import os
import time
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from lvraster.batches.batch_task import Outcome, Report, Task, plan, run_task
from lvraster.batches.dispatch import on_cluster
from lvraster.batches.ledger import LEDGER_NAME
from lvraster.batches.summary import RunRecord, check_summary, summary_of
from lvraster.errors import LVRasterError, require, require_choice, warn
from lvraster.files.names import PathLike
from lvraster.mapping.cluster import active_workers, local_scheduler
from lvraster.mapping.job import JobOptions
from lvraster.mapping.output import Progress
from lvraster.model.model import Model, as_model
from lvraster.model.predict_options import PredictOptions
from lvraster.options import refuse_unknown, warn_unused
from lvraster.sensors.band_files import refuse_band_files
from lvraster.sensors.deliveries import sort_out, warn_of_passed
from lvraster.sensors.opening import SceneOptions
from lvraster.storage.buckets import output_path
from lvraster.storage.listing import expanded
from lvraster.tables.reading import TableOptions
from lvraster.writers.formats import MapOptions

# How long an input is put off while another run is working on its maps.
_RETRY_SECONDS = 0.5


def predict_batch(
    models: Mapping[str, Any],
    inputs: Iterable[PathLike],
    folder: PathLike,
    *,
    format: str = "tif",
    overwrite: bool = False,
    input_scale: float | None = None,
    input_offset: float | None = None,
    level: float | None = None,
    max_novelty: float | None = None,
    window: float | None = None,
    above: Iterable[float] | float | None = None,
    wait: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Map every input with every model, as ``<folder>/<input>_<model>.<format>``.

    An active dask.distributed client does the work, on whatever workers come and go. A map that was finished from
    the same input, model and options is skipped; an outdated one of the same input is redone.

    Parameters
    ----------
    models : mapping
        Models or fitted estimators, by the name that their maps should carry.
    inputs : paths
        Scenes and tables. A folder stands for the scenes in it.
    format : {"tif", "nc"}
        Tables become CSV whatever the format.
    overwrite : bool
        Redo every map, and replace files that a batch did not write.
    input_scale, input_offset, level, max_novelty, window, above : optional
        As for `predict_scene`.
    wait : float, optional
        Seconds to wait whenever the cluster has no worker. By default, 600 for the first, and later without limit.
    **options
        Those of `open_scene`, `read_table` and `write_map`.

    Returns
    -------
    dict
        The summary, kept current in ``summary.json``: counts of inputs `done`, `skipped`, `passed_over` and
        `failed`, and under `inputs` each one's `status`, `error`, `warnings` and `maps`. A product's other files, and
        scenes that `area` misses, are passed over, with a `reason`.
    """
    refuse_unknown(options, SceneOptions, TableOptions, MapOptions)
    settings = JobOptions.of(options | vars(PredictOptions(input_scale, max_novelty, window, input_offset, above)))
    if level is not None and isinstance(models, Mapping):
        models = {name: as_model(model).at_level(level) for name, model in models.items()}
    return run_batch(models, inputs, output_path(folder), format, overwrite, settings, wait, progress)


def run_batch(
    models: Mapping[str, Any],
    inputs: Iterable[PathLike],
    folder: Path,
    format: str,
    overwrite: bool,
    options: JobOptions,
    wait: float | None,
    progress: Progress | None,
) -> dict[str, Any]:
    require_choice("format", format, ("tif", "nc"))
    require(
        isinstance(models, Mapping) and models and all(Path(name).name == name for name in models),
        "A batch needs its models in a dict, under names that can be part of a file's name.",
    )
    names, passed = sort_out(map(_absolute, expanded([inputs] if isinstance(inputs, str | os.PathLike) else inputs)))
    require(names, "The batch has no inputs. Check the pattern that lists them.")
    fitted, folder = {name: as_model(model) for name, model in models.items()}, folder.absolute()
    if all(model.input.bands.good.sum() > 1 for model in fitted.values()):
        refuse_band_files(list(map(Path, names)))
    # Workers have their own working directories.
    files = {key: _absolute(getattr(options.scene, key)) for key in ("area", "wavelengths")}
    files["mask"] = list(map(_absolute, options.scene.masks))
    table = replace(options.table, wavelengths=files["wavelengths"])
    options = replace(options, scene=replace(options.scene, **files), table=table)
    workers = active_workers(wait)
    check_summary(folder, overwrite)
    tasks = plan(names, list(fitted), folder, format, options, overwrite)
    try:
        (folder / LEDGER_NAME).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise LVRasterError(f"Cannot make the folder {folder}: {error.strerror}. Choose another.") from error
    outcomes = {task.input: task.outcome("pending") for task in tasks}
    outcomes |= {
        name: Task(name, {}, options, overwrite).outcome("passed_over", reason=why, models=list(fitted))
        for name, why in passed.items()
    }
    warn_of_passed(passed)
    if format != "tif" and all(task.is_table for task in tasks):
        warn_unused("for tables", format=format)
    record, run = RunRecord(folder), partial(on_cluster, workers, folder) if workers else _in_turn
    record.note(outcomes.values())
    try:
        with closing(_until_settled(run, tasks, fitted, progress)) as results:
            for outcome in results:
                outcomes[outcome["input"]] = outcome
                _tell(outcome)
                record.note(outcomes.values(), only_if_due=True)
        if all(outcomes[task.input]["status"] == "passed_over" for task in tasks):
            # An area that misses every scene is the area's fault.
            outcomes |= {task.input: task.outcome("failed", error=outcomes[task.input]["reason"]) for task in tasks}
    finally:
        record.note(outcomes.values())
    return summary_of(outcomes.values())


def _tell(outcome: Outcome) -> None:
    ending = [
        f"{verdict}. {outcome[key]}"
        for key, verdict in (("error", "failed"), ("reason", "not mapped"))
        if outcome.get(key)
    ]
    for message in (*outcome["warnings"], *ending):
        warn(f"{Path(outcome['input']).name}: {message}")


def _absolute(value: Any) -> Any:
    """Paths that exist become absolute; GDAL names, boxes and arrays pass."""
    is_path = isinstance(value, str | Path) and os.access(value, os.F_OK)
    return os.path.normpath(Path(value).absolute()) if is_path else value


def _until_settled(
    run: Callable[..., Generator[Outcome, None, None]],
    tasks: list[Task],
    models: dict[str, Model],
    progress: Progress | None,
) -> Generator[Outcome, None, None]:
    """Each input's final outcome. Those that another run is working on are tried again after the rest."""
    waiting, has_met_another = {task.input: task for task in tasks}, False
    shares = dict.fromkeys(waiting, 0.0)

    def report(name: str, share: float) -> None:
        if progress and share > shares[name]:
            shares[name] = share
            progress(sum(shares.values()) / len(shares))

    while waiting:
        with closing(run(list(waiting.values()), models, report)) as results:
            for outcome in results:
                if outcome["status"] != "pending":
                    yield outcome
                    report(waiting.pop(outcome["input"]).input, 1)
                elif not has_met_another:
                    has_met_another = True
                    warn("Another run is writing some of the same maps. This one comes back to them.")
        time.sleep(_RETRY_SECONDS if waiting else 0)


def _in_turn(tasks: list[Task], models: dict[str, Model], report: Report) -> Generator[Outcome, None, None]:
    """One input at a time, each on all of this machine's cores."""
    for task in tasks:
        yield run_task(task, models, local_scheduler(), partial(report, task.input))
