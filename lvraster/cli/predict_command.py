"""The `predict` command."""

from argparse import Namespace
from collections import Counter
from contextlib import nullcontext
from dataclasses import asdict, replace
from pathlib import Path

from lvraster.cli.console import progress_bar, show_json
from lvraster.files import kinds
from lvraster.files.publishing import check_outputs
from lvraster.files.urls import as_path
from lvraster.mapping.cluster import connect, scheduler_for
from lvraster.mapping.job import JobOptions, files_of, read_input, write_outputs, write_table
from lvraster.model.model import Model
from lvraster.options import warn_unused
from lvraster.scenes.window import MovingWindow
from lvraster.storage.model_files import load_model
from lvraster.tables.reading import is_table
from lvraster.tables.table import Table


def predict(arguments: Namespace) -> int:
    output, inputs = arguments.output, arguments.inputs
    is_one_table = len(inputs) == 1 and output.suffix.lower() == ".csv" and is_table(as_path(inputs[0]))
    several = not is_one_table and (len(inputs) > 1 or len(arguments.models) > 1)
    if several and output.suffix.lower() in (*kinds.MAPS, ".csv"):
        arguments.usage_error(f"with several inputs or models the output is a folder, not {output}")
    is_batch = several or output.is_dir() or not output.suffix[1:2].isalpha()
    if is_batch and isinstance(arguments.quicklook, Path):
        arguments.usage_error("quick-looks in a folder are named after their maps; give --quicklook no file name")
    if arguments.format and not is_batch and not output.suffix.lower().startswith(f".{arguments.format}"):
        arguments.usage_error(f"--format {arguments.format} contradicts the output name {output}")
    models = {name: model.at_level(arguments.level) for name, model in _load_models(arguments.models).items()}
    options = _job_options(arguments)
    wants_cluster = arguments.workers is not None or arguments.scheduler is not None
    with connect(arguments.workers, arguments.scheduler) if wants_cluster else nullcontext():
        return _batch(arguments, models, options) if is_batch else _single(arguments, models, options)


def _load_models(paths: list[Path]) -> dict[str, Model]:
    """The models by their files' stems. Namesakes gain the start of their hash."""
    uses, models = Counter(path.stem.lower() for path in paths), [load_model(path) for path in paths]
    return {
        path.stem if uses[path.stem.lower()] == 1 else f"{path.stem}-{model.sha256[:8]}": model
        for path, model in zip(paths, models, strict=True)
    }


def _job_options(arguments: Namespace) -> JobOptions:
    options = JobOptions.of(vars(arguments))
    if not arguments.quicklook:
        return options
    from lvraster.report.quicklook import quicklook_pngs

    file = arguments.quicklook if isinstance(arguments.quicklook, Path) else None
    return replace(options, preview=quicklook_pngs, preview_file=file)


def _single(arguments: Namespace, models: dict[str, Model], options: JobOptions) -> int:
    output = arguments.output
    source = read_input(arguments.inputs[0], options)
    if isinstance(source, Table):
        warn_unused("for a single table", workers=arguments.workers, scheduler=arguments.scheduler, wait=arguments.wait)
    files = files_of(output, options, for_table=isinstance(source, Table))
    check_outputs(files, overwrite=arguments.overwrite, inputs=[*arguments.models, *source.files])
    with progress_bar("Mapping") as progress:
        if isinstance(source, Table) and len(models) > 1:
            counts = write_table(source, models, output, options)
        else:
            scheduler = None if isinstance(source, Table) else scheduler_for(source.files, arguments.wait)
            counts = write_outputs(source, list(models.values()), [output], options, scheduler, progress)
    results = dict(zip(models, zip(models.values(), counts, strict=True), strict=True))
    if arguments.json:
        facts = {name: {"promise": model.promise, "pixels": asdict(count)} for name, (model, count) in results.items()}
        show_json({"output": str(output), **({"models": facts} if len(facts) > 1 else next(iter(facts.values())))})
        return 0
    for name, (model, count) in results.items():
        predicted = f"{count.mapped:,} of {count.total:,} {'rows' if isinstance(source, Table) else 'pixels'} predicted"
        novel = f", {count.novel_share:.1%} of them novel" if model.has_novelty else "; their novelty is unknown"
        left_out = "" if options.predict.max_novelty is None else f"; {count.too_novel:,} left out as too novel"
        print(f"{output}{f', {name}' * (len(models) > 1)}: {predicted}{novel}{left_out}.")
        print(model.promise)
        if count.novel and output.suffix.lower() in kinds.GEOTIFFS:
            print(f"In QGIS, open {output.with_suffix('.qlr')}, which shows the novel pixels in grey.")
        if not isinstance(source, Table) and (model.plot_size or arguments.window):
            print(MovingWindow.on(source.grid, model.input.plot_size, arguments.window).area)
    return 0


def _batch(arguments: Namespace, models: dict[str, Model], options: JobOptions) -> int:
    from lvraster.batches.batch import run_batch
    from lvraster.batches.summary import SUMMARY_NAME

    folder, kind = arguments.output, arguments.format or "tif"
    with progress_bar("Mapping") as progress:
        summary = run_batch(
            models, arguments.inputs, folder, kind, arguments.overwrite, options, arguments.wait, progress
        )
    if arguments.json:
        show_json(summary)
    else:
        for entry in summary["inputs"]:
            print(f"{entry['status'].replace('_', ' '):<8} {entry['input']}")
        tally = ", ".join(f"{summary[status]} {status}" for status in ("done", "skipped", "failed"))
        tally += f", {summary['passed_over']} passed over" if summary["passed_over"] else ""
        print(f"{tally}. Details: {folder / SUMMARY_NAME}")
    return 1 if summary["failed"] else 0
