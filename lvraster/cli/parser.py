"""The commands. Each option's destination is the Python keyword that it sets."""

import argparse
import os
import re
from argparse import ArgumentParser, Namespace
from functools import partial
from keyword import iskeyword
from pathlib import Path
from typing import Any

from lvraster.cli.model_options import add_model_options
from lvraster.cli.shared_options import (
    add_above,
    add_map_options,
    add_masks,
    add_measured,
    add_quicklook,
    add_references,
    add_scaling,
    add_scene_reading,
    add_table_reading,
    path_or_url,
)
from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.files import kinds
from lvraster.files.urls import is_url, shown
from lvraster.version import __version__

_Commands = Any
_Formatter = partial(argparse.RawDescriptionHelpFormatter, max_help_position=30)


_SMALL = (*kinds.TABLES, *kinds.VECTORS, ".sli", ".lvm")
# The options of `fit` that most people need.
_EVERYDAY = {"--help-all", "--reference", "--target", "--unit", "--output", "--overwrite", "--report", "--group"}
_EVERYDAY |= {"--site", "--radius", "--bands-like", "--level", "--drop"}
# Lists with commas, to which a repeated option adds.
_ADDING_UP = ("keep", "drop", "preprocessing", "band_columns")


class _Store(argparse.Action):
    """Unlike argparse's own, keeps track of every value typed, in the namespace's `typed`."""

    def __call__(self, parser: ArgumentParser, namespace: Namespace, value: Any, flag: str | None = None) -> None:
        if flag:
            values = namespace.typed.setdefault(max(self.option_strings, key=len), [])
            if self.dest in _ADDING_UP and values:
                value = f"{values.pop()},{value}"
            values.append(value)
        setattr(namespace, self.dest, value)


class _EverydayHelp(argparse.Action):
    def __call__(self, parser: ArgumentParser, *_: Any) -> None:
        for action in parser._actions:
            if action.option_strings and _EVERYDAY.isdisjoint(action.option_strings):
                action.help = argparse.SUPPRESS
        parser.print_help()
        parser.exit()


class _Version(argparse.Action):
    def __call__(self, parser: ArgumentParser, *_: Any) -> None:
        from lvraster.loops.library import kind_in_use

        print(f"lvraster {__version__}")
        try:
            print(f"loops: {kind}, compiled" if (kind := kind_in_use()) != "numpy" else "loops: numpy, which is slower")
        except LVRasterError as error:
            parser.exit(1, f"error: {error}\n")
        parser.exit()


def warn_of_repeats(arguments: Namespace) -> None:
    for flag, values in arguments.typed.items():
        if lost := [value for value in values if value != values[-1]]:
            warn(f"{flag} takes one value, so {values[-1]} is used and not {brief_list(lost)}.")


def expand_names(arguments: Namespace) -> None:
    """Do for every file's name what a POSIX shell would have done, and fetch small files from URLs."""
    # Imported late, so that --help and --version need no heavy library.
    from lvraster.storage.buckets import output_path
    from lvraster.storage.listing import expanded

    if is_url(output := vars(arguments).pop("output", None)):
        given = [item for value in vars(arguments).values() for item in (value if isinstance(value, list) else [value])]
        is_clear = output not in given or output.endswith("/")
        require(is_clear, f"The output {output} is also an input. Choose another output name.")
        output = output_path(output)
    arguments.output = output
    for name, value in list(vars(arguments).items()):
        if name in ("inputs", "maps", "models", "mask", "bands_like") and value:
            value = [type(item)(found) for item in value for found in expanded([item])]
        elif isinstance(value, Path) and str(value).startswith("~") and not value.exists():
            value = Path(os.path.expanduser(value))  # noqa: PTH111
        elif name in ("path", "map", "model", "reference", "zones", "file") and value:
            first, *others = expanded([value])
            require(not others, f"{value} matches {1 + len(others)} files, but one is needed here. Name it.")
            value = type(value)(first)
        # A batch knows its inputs by their URLs, and its workers fetch them.
        setattr(arguments, name, value if (arguments.command, name) == ("predict", "inputs") else _fetched(name, value))


def _fetched(name: str, value: Any) -> Any:
    """Scenes are left to their readers, which fetch only what they need."""
    if isinstance(value, list):
        return [_fetched(name, item) for item in value]
    is_small = name in ("model", "models", "file", "zones", "join", "reference", "pairs_bootstrap")
    if not is_url(value) or not (is_small or (name in ("inputs", "path") and shown(value).lower().endswith(_SMALL))):
        return value
    from lvraster.storage.remote import local_copy

    return local_copy(value) if is_small else str(local_copy(value))


class _Parser(ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        # Abbreviations that work today would break as options are added.
        super().__init__(formatter_class=_Formatter, allow_abbrev=False, **keywords)
        # Lets a value such as -120.5,34,-120,35 follow its option.
        self._negative_number_matcher = re.compile(r"-\.?\d")
        self.register("action", None, _Store)


def build_parser() -> ArgumentParser:
    parser = _Parser(
        prog="lvraster",
        description="Hyperspectral maps with a calibrated prediction interval for every pixel.",
        epilog="example:\n  lvraster fit scene.he5 --reference plots.gpkg --target lma -o lma.lvm\n"
        "  lvraster predict scene.he5 -m lma.lvm -o lma.tif",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version, and which loops are in use")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (_info, _extract, _fit, _import, _adapt, _calibrate, _evaluate, _predict, _mosaic, _zonal, _qgis):
        add(commands)
    return parser


def _command(commands: _Commands, usage: str, module: str, summary: str, *examples: str) -> ArgumentParser:
    name = usage.split()[0]
    parser = commands.add_parser(
        name,
        prog=f"lvraster {name}",
        add_help=name != "fit",
        usage=f"lvraster {usage} [options]",
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="examples:\n" + "\n".join(f"  lvraster {name} {example}" for example in examples),
    )
    if name == "fit":
        parser.add_argument("-h", "--help", action=_EverydayHelp, nargs=0, help="show the usual options")
        parser.add_argument("--help-all", action="help", help="show every option")
    parser.set_defaults(module=module, function=name + "_" * iskeyword(name), usage_error=parser.error, typed={})
    return parser


def _info(commands: _Commands) -> None:
    parser = _command(
        commands,
        "info PATH",
        "info_command",
        "describe a scene, table, plots file, model or map",
        "scene.he5",
        "lma.lvm --json",
        "lma.tif --quicklook lma.png",
    )
    parser.add_argument("path", metavar="PATH")
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_quicklook(parser.add_argument, "draw a map or mosaic")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing picture")
    parser.add_argument("--layer", metavar="NAME", help="of a plots file that has several")
    _reading(parser)


def _extract(commands: _Commands) -> None:
    usage, summary = ("extract SCENE... --reference PLOTS -o TABLE", "write the spectra at plots to a CSV table")
    parser = _command(commands, usage, "field_data", summary, "scene.he5 --reference plots.gpkg -o spectra.csv")
    parser.add_argument("inputs", nargs="+", metavar="SCENE")
    parser.add_argument("--target", metavar="NAME", help="the band, or its name, of a reference raster")
    _output(parser, "TABLE")
    add_scaling(parser.add_argument)
    _sources(parser, needs_reference=True)


def _fit(commands: _Commands) -> None:
    parser = _command(
        commands,
        "fit TABLE|SCENE... --target NAME -o MODEL",
        "fit_commands",
        "fit a model and calibrate its intervals",
        "scene.he5 --reference plots.gpkg --target lma --unit g/m2 -o lma.lvm",
        "leaves.csv --target lma --bands-like scene.he5 --group tree -o lma.lvm",
    )
    add_measured(parser, for_fit=True)
    _output(parser, "MODEL", "a .lvm file; a folder for several targets")
    parser.add_argument(
        "--unit", dest="units", action="append", metavar="UNIT", help="the target's, for maps and reports"
    )
    parser.add_argument("--residuals", type=Path, metavar="FILE.csv", help="write each row's held-out prediction")
    parser.add_argument("--coefficients", type=Path, metavar="FILE.csv", help="write each band's coefficient")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write a report")
    add_model_options(parser)
    _sources(parser)


def _import(commands: _Commands) -> None:
    usage, summary = ("import FILE -o MODEL", "make a model from published PLSR coefficients")
    examples = ("lma.json -o lma.lvm", "sqrt_lma_coefficients.csv --transform sqrt --unit g/m2 -o lma.lvm")
    parser = _command(commands, usage, "moving_commands", summary, *examples)
    option = parser.add_argument
    option(
        "file", type=path_or_url, metavar="FILE", help="HyTools or SISTER JSON, or a CSV from R's pls or spectratrait"
    )
    _output(parser, "MODEL")
    option("--target", metavar="NAME", help="default: the file's; also picks a CSV's column")
    option("--unit", help="default: the file's")
    option("--transform", dest="target_transform", choices=("log", "sqrt"), help="the scale on which it predicts")
    option("--preprocess", dest="preprocessing", metavar="STEPS", help="the authors' steps, if the file has none")
    option("--reflectance", choices=("fraction", "percent", "x10000"), help="the scale that the authors fitted on")


def _adapt(commands: _Commands) -> None:
    summary = "correct a model's bias at a new site, from three or more plots"
    parser = _moving(commands, "adapt", summary, "Use calibrate for a guarantee, which takes 19 plots.")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write a report")


def _calibrate(commands: _Commands) -> None:
    summary = "calibrate a model's intervals on rows that it has not seen"
    _moving(commands, "calibrate", summary, "This takes 19 plots and leaves any bias in place; adapt removes it.")


def _moving(commands: _Commands, name: str, summary: str, pointer: str) -> ArgumentParser:
    usage = f"{name} TABLE|SCENE... -m MODEL -o NEW"
    parser = _command(commands, usage, "moving_commands", summary, "new_site.csv -m lma.lvm -o lma_new_site.lvm")
    parser.description = f"{parser.description}\n{pointer}"
    add_measured(parser)
    parser.add_argument("-m", "--model", type=path_or_url, required=True)
    _output(parser, "NEW")
    add_references(parser)
    add_masks(parser)
    _reading(parser)
    return parser


def _evaluate(commands: _Commands) -> None:
    usage, summary = (
        "evaluate TABLE|SCENE... -m MODEL",
        "score a model and its intervals on rows that it has not seen",
    )
    parser = _command(commands, usage, "fit_commands", summary, "test.csv -m lma.lvm --report test.html")
    add_measured(parser)
    parser.add_argument("-m", "--model", type=path_or_url, required=True)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write a report")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing report")
    parser.add_argument("--sweep", action="store_true", help="add binned intervals for each H and k")
    parser.add_argument("--baselines", action="store_true", help="add global conformal and residual bootstrap")
    parser.add_argument(
        "--pairs-bootstrap", type=path_or_url, metavar="TABLE", help="add it, refitting on this training table"
    )
    _sources(parser)


def _predict(commands: _Commands) -> None:
    parser = _command(
        commands,
        "predict INPUT... -m MODEL [-m ...] -o OUT",
        "predict_command",
        "map scenes, or predict for tables, with intervals",
        "scene.he5 -m lma.lvm -o lma.tif --quicklook",
        "leaves.csv -m lma.lvm -m nitrogen.lvm --level 0.9 -o traits.csv",
        "lines/*.hdr -m lma.lvm -m nitrogen.lvm -o maps --workers 8",
    )
    parser.add_argument("inputs", nargs="+", metavar="INPUT")
    parser.add_argument(
        "-m", "--model", dest="models", type=path_or_url, action="append", required=True, metavar="MODEL"
    )
    _output(parser, "OUT", ".tif or .nc for a scene, .csv for a table; a folder for several maps")
    add_scaling(parser.add_argument)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    add_map_options(parser)
    add_masks(parser)
    _reading(parser)


def _mosaic(commands: _Commands) -> None:
    usage, summary = ("mosaic MAP... -o OUT", "join maps of one model, taking each pixel from the least novel")
    parser = _command(commands, usage, "mosaic_command", summary, "maps/*_lma.tif -o lma.tif --compress")
    option = parser.add_argument
    option("maps", nargs="+", metavar="MAP")
    _output(parser, "OUT", ".tif or .nc")
    option("--output-crs", metavar="CRS", help="default: that of most maps")
    option("--separate", action="store_true", help="one GeoTIFF for each layer")
    option("--compress", action="store_true", help="smaller files, written more slowly")


def _zonal(commands: _Commands) -> None:
    usage, summary = ("zonal MAP --zones POLYGONS -m MODEL -o OUT", "give each polygon's mean, with an interval for it")
    parser = _command(
        commands, usage, "zonal_command", summary, "lma.tif --zones fields.gpkg -m lma.lvm -o lma_fields.gpkg"
    )
    option = parser.add_argument
    option("map", type=path_or_url, metavar="MAP")
    option("--zones", type=path_or_url, required=True, metavar="POLYGONS", help="a vector file, in any CRS")
    option("-m", "--model", type=path_or_url, required=True, help="the one that made the map")
    _output(parser, "OUT", ".csv, .gpkg or .geojson")
    add_above(parser, "a zone's mean")
    option("--layer", metavar="NAME", help="of a file that has several")
    option("--zones-crs", metavar="CRS", help="if the zones have none, or a wrong one")
    option("--encoding", metavar="NAME", help="of a shapefile that names none")


def _qgis(commands: _Commands) -> None:
    parser = _command(
        commands, "qgis", "qgis_command", "put fit, predict, adapt and zonal into QGIS's Processing toolbox", ""
    )
    parser.add_argument("--plugins", type=Path, metavar="FOLDER", help="QGIS's plugins; default: your profile's")


def _output(parser: ArgumentParser, name: str, help: str | None = None) -> None:
    parser.add_argument("-o", "--output", type=path_or_url, required=True, metavar=name, help=help)
    parser.add_argument("--overwrite", action="store_true", help="replace existing output")


def _sources(parser: ArgumentParser, needs_reference: bool = False) -> None:
    add_references(parser, required=needs_reference)
    add_masks(parser)
    _reading(parser)


def _reading(parser: ArgumentParser) -> None:
    option = parser.add_argument_group("where a file is silent or ambiguous").add_argument
    option("--wavelengths", metavar="FILE|A:B", help="band centres: a file, a list, or FIRST:LAST")
    add_scene_reading(option)
    add_table_reading(option)
