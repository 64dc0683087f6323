"""Reading and checking the spectra and measurements that a command is given, and the `extract` command."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from lvraster.cli.console import progress_bar
from lvraster.errors import brief_list, require
from lvraster.files.publishing import check_outputs
from lvraster.files.urls import as_path, is_url
from lvraster.model.given_rows import Measurements
from lvraster.model.model import Model
from lvraster.options import pick, warn_unused
from lvraster.references import extraction
from lvraster.references.field_plots import are_plots
from lvraster.references.measurements import measurements
from lvraster.sensors.opening import SceneOptions
from lvraster.spectra.reflectance_scale import require_factor
from lvraster.storage.model_files import load_model
from lvraster.tables.reading import TableOptions, is_table, read_table
from lvraster.tables.table import Table, has_column
from lvraster.writers.csv_files import require_csv_name, write_spectra

_REFERENCE_OPTIONS = ("pixels", "radius", "layer", "xy", "reference_crs", "max_samples", "random_state")
_BOOTSTRAPS = ("baselines", "pairs_bootstrap")


def extract(arguments: Namespace) -> None:
    require_csv_name(arguments.output)
    table = read_spectra(arguments, [arguments.output])
    write_spectra(replace(table, spectra=table.spectra * require_factor(arguments.input_scale)), arguments.output)
    print(f"{arguments.output}: {len(table)} spectra of {table.bands.good.sum()} bands.")


def read_spectra(arguments: Namespace, outputs: list[Path], model: Model | None = None) -> Table:
    """The spectra, from a table or from scenes. Outputs are checked first, so that no work is wasted."""
    check_command_outputs(arguments, outputs)
    if arguments.command in ("fit", "adapt", "calibrate"):
        require_model_name(outputs[0])
    scene_options, table_options = SceneOptions.before_scaling(vars(arguments)), pick(TableOptions, vars(arguments))
    first = as_path(arguments.inputs[0])
    is_sampled = bool(arguments.reference) and not are_plots(arguments.reference)
    if not is_sampled and arguments.command != "fit" and not any(map(vars(arguments).get, _BOOTSTRAPS)):
        warn_unused("here, where nothing is drawn at random", seed=arguments.typed.get("--seed"))
    if arguments.reference:
        has_scenes = not all(is_table(as_path(name)) for name in arguments.inputs)
        require(has_scenes, f"{first} is a table, but --reference is for scenes. Leave it out.")
        keywords = {name: getattr(arguments, name) for name in _REFERENCE_OPTIONS}
        # Other commands have a use of their own for the target.
        is_needed = is_sampled or arguments.command == "extract" or arguments.radius == "auto"
        keywords |= {"target": arguments.target if is_needed else None, "model": model}
        with progress_bar("Extracting"):
            table = extraction.extract(
                arguments.inputs, arguments.reference, **keywords | vars(scene_options) | vars(table_options)
            )
    else:
        require(first.exists() or is_url(arguments.inputs[0]), f"{first} does not exist. Check the path.")
        require(is_table(first), f"{first} is not a table (.csv, .tsv, .txt, .xlsx, .sli). A scene needs --reference.")
        require(len(arguments.inputs) == 1, "Found several tables, but can use one. Add measurements with --join.")
        require(not (arguments.pixels or arguments.layer), "--pixels and --layer need scenes and --reference.")
        scene_options.refuse_for_table(first)
        warn_unused("without --reference", radius=arguments.radius, max_samples=arguments.max_samples)
        table = read_table(first, **vars(table_options)).plus(scene_options.input_offset)
    check_command_outputs(arguments, outputs, *table.files)
    return table


def require_model_name(path: Path) -> None:
    require(path.suffix.lower() == ".lvm", f"The model {path} must end in .lvm.")


def model_and_rows(arguments: Namespace) -> tuple[Model, Measurements]:
    model = load_model(arguments.model)
    is_named, arguments.target = bool(arguments.target), arguments.target or model.target.name
    outputs = [path for name in ("output", "report") if (path := vars(arguments).get(name))]
    table = read_spectra(arguments, outputs, model)
    require(
        is_named or has_column(table.columns, arguments.target),
        f"The model predicts {arguments.target}, but the columns are {brief_list(table.columns)}. Pass --target.",
    )
    return model, measurements_of(arguments, table, arguments.target, model)


def scaling(arguments: Namespace) -> dict[str, Any]:
    """The keywords for rows from `read_spectra`, which has applied the offset. A 0 tells the model so."""
    return {"input_scale": arguments.input_scale, "input_offset": None if arguments.input_offset is None else 0}


def measurements_of(arguments: Namespace, table: Table, target: str, model: Model | None) -> Measurements:
    # Extraction has already used the plots' own coordinates, and added the pixels'.
    names = ("group", "site", "block_size", *(() if arguments.reference else ("xy", "reference_crs")))
    return measurements(table, target, model=model, **{name: vars(arguments).get(name) for name in names})


def check_command_outputs(arguments: Namespace, outputs: list[Path], *more_inputs: Any) -> None:
    given = vars(arguments)
    inputs = [
        given[name] for name in ("model", "reference", "join", "wavelengths", "pairs_bootstrap") if given.get(name)
    ]
    check_outputs(outputs, overwrite=arguments.overwrite, inputs=[*arguments.inputs, *inputs, *more_inputs])
