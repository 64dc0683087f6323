"""The `predict` command."""

from argparse import Namespace
from collections import Counter
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path

from lvraster.atomic import check_outputs
from lvraster.cli.console import progress_bar, show_json
from lvraster.errors import require
from lvraster.mapping.batch import SUMMARY_NAME, predict_batch
from lvraster.mapping.cluster import connect, local_scheduler
from lvraster.mapping.job import JobOptions, Preview, files_of, map_scene, map_table, preview_path
from lvraster.model.model import Model, load_model
from lvraster.readers.open import read_scene
from lvraster.readers.tables.open import is_table
from lvraster.writers.formats import MAP_SUFFIXES


def predict(arguments: Namespace) -> int:
    output, several = arguments.output, len(arguments.inputs) > 1 or len(arguments.models) > 1
    if several and output.suffix.lower() in (*MAP_SUFFIXES, ".csv"):
        arguments.usage_error(f"with several inputs or models the output is a folder, not {output}")
    is_batch = several or output.is_dir() or not output.suffix
    if is_batch and isinstance(arguments.quicklook, Path):
        arguments.usage_error("quick-looks in a folder are named after their maps; give --quicklook no file name")
    if arguments.format and not is_batch and not output.suffix.lower().startswith(f".{arguments.format}"):
        arguments.usage_error(f"--format {arguments.format} contradicts the output name {output}")
    models = _load_models(arguments.models)
    options = JobOptions.of(vars(arguments), arguments.input_scale, _preview(arguments))
    wants_cluster = arguments.workers is not None or arguments.scheduler is not None
    with connect(arguments.workers, arguments.scheduler) if wants_cluster else nullcontext():
        return _batch(arguments, models, options) if is_batch else _single(arguments, models, options)


def _load_models(paths: list[Path]) -> dict[str, Model]:
    """By file stem. Namesakes gain the start of their hash."""
    uses, models = Counter(path.stem.lower() for path in paths), [load_model(path) for path in paths]
    return {
        path.stem if uses[path.stem.lower()] == 1 else f"{path.stem}-{model.sha256[:8]}": model
        for path, model in zip(paths, models, strict=True)
    }


def _preview(arguments: Namespace) -> Preview | None:
    if not arguments.quicklook:
        return None
    from lvraster.report.quicklook import quicklook_pngs

    return quicklook_pngs


def _single(arguments: Namespace, models: dict[str, Model], options: JobOptions) -> int:
    (model,) = models.values()
    source, output, inputs = arguments.inputs[0], arguments.output, [*arguments.inputs, *arguments.models]
    check_outputs([output], overwrite=True, inputs=inputs)
    if is_table(Path(source)):
        (counts,), things = (map_table(Path(source), [model], [output], options, overwrite=arguments.overwrite), "rows")
    else:
        scene, things = read_scene(source, options.scene), "pixels"
        require(output.suffix.lower() != ".csv", f"{source} is a scene, so the output must end in .tif or .nc.")
        picture = arguments.quicklook if isinstance(arguments.quicklook, Path) else preview_path(output)
        files = [picture if file == preview_path(output) else file for file in files_of(output, options)]
        check_outputs(files, overwrite=arguments.overwrite, inputs=[*inputs, *scene.files])
        with progress_bar("Mapping") as progress:
            (counts,) = map_scene(
                scene, [model], [output], options, previews=[picture], scheduler=local_scheduler(), progress=progress
            )
    if arguments.json:
        show_json({"output": str(output), "promise": model.promise, "pixels": asdict(counts)})
    else:
        predicted = f"{counts.mapped:,} of {counts.total:,} {things} predicted"
        print(f"{output}: {predicted}, {counts.novel_share:.1%} of them novel.")
        print(model.promise)
    return 0


def _batch(arguments: Namespace, models: dict[str, Model], options: JobOptions) -> int:
    with progress_bar("Mapping") as progress:
        summary = predict_batch(
            models,
            arguments.inputs,
            arguments.output,
            format=arguments.format or "tif",
            overwrite=arguments.overwrite,
            input_scale=options.input_scale,
            preview=options.preview,
            progress=progress,
            **vars(options.scene) | vars(options.table) | vars(options.map),
        )
    if arguments.json:
        show_json(summary)
    else:
        for entry in summary["inputs"]:
            print(f"{entry['status']:<8} {entry['input']}")
        tally = ", ".join(f"{summary[status]} {status}" for status in ("done", "skipped", "failed"))
        print(f"{tally}. Details: {arguments.output / SUMMARY_NAME}")
    return 1 if summary["failed"] else 0
