"""Every command's options. Each option's destination is the Python keyword that it sets."""

import argparse
import re
from argparse import ArgumentParser
from functools import partial
from pathlib import Path
from typing import Any

from lvraster.version import __version__

_Commands = Any
_Formatter = partial(argparse.RawDescriptionHelpFormatter, max_help_position=30)


class _Parser(ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        # Abbreviations that work today would break as options are added.
        super().__init__(formatter_class=_Formatter, allow_abbrev=False, **keywords)
        # Lets a value such as -120.5,34,-120,35 follow its option.
        self._negative_number_matcher = re.compile(r"-\.?\d")


def build_parser() -> ArgumentParser:
    parser = _Parser(
        prog="lvraster",
        description="Hyperspectral maps with a calibrated prediction interval for every pixel.",
        epilog="example:\n  lvraster fit scene.he5 --reference plots.gpkg --target lma -o lma.lvm\n"
        "  lvraster predict scene.he5 -m lma.lvm -o lma.tif",
    )
    parser.add_argument("--version", action="version", version=f"lvraster {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (_info, _extract, _fit, _calibrate, _evaluate, _predict):
        add(commands)
    return parser


def _command(commands: _Commands, usage: str, module: str, summary: str, *examples: str) -> ArgumentParser:
    name = usage.split()[0]
    parser = commands.add_parser(
        name,
        prog=f"lvraster {name}",
        usage=f"lvraster {usage} [options]",
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="examples:\n" + "\n".join(f"  lvraster {name} {example}" for example in examples),
    )
    parser.set_defaults(module=module, usage_error=parser.error)
    return parser


def _info(commands: _Commands) -> None:
    parser = _command(commands, "info PATH", "info", "describe a scene, table or model", "scene.he5", "lma.lvm --json")
    parser.add_argument("path", metavar="PATH")
    parser.add_argument("--json", action="store_true", help="print JSON")
    _reading(parser)


def _extract(commands: _Commands) -> None:
    usage, summary = ("extract SCENE... --reference PLOTS -o TABLE", "write the spectra at plots to a CSV table")
    parser = _command(commands, usage, "training", summary, "scene.he5 --reference plots.gpkg -o spectra.csv")
    parser.add_argument("inputs", nargs="+", metavar="SCENE")
    parser.add_argument("--target", metavar="NAME", help="the band, or its name, of a reference raster")
    _output(parser, "TABLE")
    _references(parser, required=True)
    _masks(parser)
    _reading(parser)


def _fit(commands: _Commands) -> None:
    parser = _command(
        commands,
        "fit TABLE|SCENE... --target NAME -o MODEL",
        "training",
        "fit a model and calibrate its intervals",
        "scene.he5 --reference plots.gpkg --target lma --unit g/m2 -o lma.lvm",
        "leaves.csv --target lma --bands-like scene.he5 --group site -o lma.lvm",
    )
    _measured(parser, target_required=True)
    _output(parser, "MODEL")
    parser.add_argument("--unit", help="the target's unit, for maps and reports")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write a report")
    option = parser.add_argument_group("regression", argument_default=argparse.SUPPRESS).add_argument
    option(
        "--method",
        choices=("auto", "pls", "pcr", "kpls", "kpcr"),
        metavar="NAME",
        help="auto (default), pls, pcr, kpls or kpcr",
    )
    option("--components", dest="n_components", type=int, metavar="H", help="default: by cross-validation")
    kernels = ("auto", "linear", "rbf", "anisotropic_rbf", "cauchy", "matern", "matern52")
    option(
        "--kernel", choices=kernels, type=lambda name: name.replace("-", "_"), metavar="NAME", help=", ".join(kernels)
    )
    option("--kernel-width", type=float, metavar="SIGMA", help="default: tuned")
    option("--ridge", type=float, metavar="DELTA", help="for kernels; default: tuned")
    option("--no-standardize", dest="standardize", action="store_false", help="only centre the bands")
    option("--transform", dest="target_transform", choices=("log", "sqrt"), help="model the target on this scale")
    option("--bounds", type=_bounds, metavar="LOW,HIGH", help="physical limits, as 0,1 or 0,")
    option = parser.add_argument_group("intervals", argument_default=argparse.SUPPRESS).add_argument
    option(
        "--intervals",
        choices=("adaptive", "binned", "global"),
        metavar="NAME",
        help="adaptive (default), global, or binned: the paper's, which has no guarantee",
    )
    option("--level", type=float, metavar="P", help="default: 0.95")
    option("--calibration", choices=("cv", "split"), help="cv (default) is narrower; split is guaranteed")
    option("--calibration-size", type=float, metavar="F", help="share or count that split sets aside (0.3)")
    option("--asymmetric", action="store_true", help="calibrate each side on its own")
    option("--bins", dest="n_bins", type=int, metavar="K", help="for binned; default: 5")
    option("--interval-components", type=int, metavar="H", help="for binned; default: all")
    option = parser.add_argument_group("bands", argument_default=argparse.SUPPRESS).add_argument
    option("--bands-like", action="append", default=[], metavar="SCENE", help="resample to this scene's good bands")
    option("--like-wavelengths", default=None, metavar="FILE", help="that scene's, if it has none")
    option("--keep", metavar="RANGES", help="use only these, as 400-900,1000-1300")
    option("--drop", metavar="RANGES", help="leave these out; 'water' is the vapour bands")
    option("--preprocess", dest="preprocessing", metavar="STEPS", help="of vector,mean,snv,log,savgol:11:2:1")
    _references(parser)
    _masks(parser)
    _reading(parser)


def _calibrate(commands: _Commands) -> None:
    usage, summary = (
        "calibrate TABLE|SCENE... -m MODEL -o NEW",
        "calibrate a model's intervals on rows that it has not seen",
    )
    parser = _command(commands, usage, "training", summary, "new_site.csv -m lma.lvm -o lma_new_site.lvm")
    _measured(parser)
    parser.add_argument("-m", "--model", type=Path, required=True)
    _output(parser, "NEW")
    _references(parser)
    _masks(parser)
    _reading(parser)


def _evaluate(commands: _Commands) -> None:
    usage, summary = (
        "evaluate TABLE|SCENE... -m MODEL",
        "score a model and its intervals on rows that it has not seen",
    )
    parser = _command(commands, usage, "training", summary, "test.csv -m lma.lvm --report test.html")
    _measured(parser)
    parser.add_argument("-m", "--model", type=Path, required=True)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write a report")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing report")
    parser.add_argument("--sweep", action="store_true", help="add binned intervals for each H and k")
    parser.add_argument("--baselines", action="store_true", help="add global conformal and residual bootstrap")
    parser.add_argument(
        "--pairs-bootstrap", type=Path, metavar="TABLE", help="add it, refitting on this training table"
    )
    _references(parser)
    _masks(parser)
    _reading(parser)


def _predict(commands: _Commands) -> None:
    parser = _command(
        commands,
        "predict INPUT... -m MODEL [-m ...] -o OUT",
        "predict",
        "map scenes, or predict for tables, with intervals",
        "scene.he5 -m lma.lvm -o lma.tif --quicklook",
        "lines/*.hdr -m lma.lvm -m nitrogen.lvm -o maps --workers 8",
    )
    parser.add_argument("inputs", nargs="+", metavar="INPUT")
    parser.add_argument("-m", "--model", dest="models", type=Path, action="append", required=True, metavar="MODEL")
    _output(parser, "OUT", ".tif or .nc for a scene, .csv for a table; a folder for several inputs or models")
    parser.add_argument("--input-scale", type=float, metavar="F", help="multiply the input by this")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    option = parser.add_argument_group("maps").add_argument
    option("--quicklook", nargs="?", const=True, type=_png, metavar="FILE.png", help="also draw a picture")
    option("--separate", action="store_true", help="one GeoTIFF for each layer")
    option("--north-up", action="store_true", help="resample a rotated grid (nearest neighbour)")
    option("--output-crs", metavar="CRS", help="resample to this CRS (nearest neighbour)")
    option("--compress", action="store_true", help="smaller files, written more slowly")
    option("--format", choices=("tif", "nc"), help="of maps in a folder; default: tif")
    option = parser.add_argument_group("clusters").add_mutually_exclusive_group().add_argument
    option("--workers", type=int, metavar="N", help="start a local dask cluster")
    option("--scheduler", "--scheduler-file", metavar="ADDRESS", help="join one, by address or scheduler file")
    _masks(parser)
    _reading(parser)


def _output(parser: ArgumentParser, name: str, help: str | None = None) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, metavar=name, help=help)
    parser.add_argument("--overwrite", action="store_true", help="replace existing output")


def _measured(parser: ArgumentParser, target_required: bool = False) -> None:
    option = parser.add_argument
    option("inputs", nargs="+", metavar="TABLE|SCENE", help="a table of spectra, or scenes with --reference")
    option(
        "--target",
        required=target_required,
        metavar="NAME",
        help="the measured column" + ("" if target_required else "; default: the model's"),
    )
    option("--group", metavar="COLUMN", help="rows with one label are one plot")
    option("--block-size", type=float, metavar="METRES", help="group rows by spatial blocks")
    option("--input-scale", type=float, metavar="F", help="multiply the spectra by this")


def _references(parser: ArgumentParser, required: bool = False) -> None:
    option = parser.add_argument_group("references").add_argument
    option(
        "--reference",
        type=Path,
        required=required,
        metavar="FILE",
        help="points, polygons, a table with coordinates, or a raster",
    )
    option("--pixels", action="store_true", help="each pixel of a polygon, not their mean")
    option("--layer", metavar="NAME", help="of a file that has several")
    option("--xy", metavar="X,Y", help="a table's coordinate columns")
    option("--reference-crs", metavar="CRS", help="if the reference has none, or a wrong one")
    option("--max-samples", type=int, default=5000, metavar="N", help="pixels drawn from a raster (5000)")
    option("--seed", dest="random_state", type=_seed, default=0, metavar="N", help="for every random draw (0)")


def _masks(parser: ArgumentParser) -> None:
    option = parser.add_argument_group("masks and areas").add_argument
    option("--mask", metavar="RASTER", help="leave out its non-zero pixels")
    option("--invert-mask", action="store_true", help="keep only those instead")
    option("--mask-clouds", action="store_true", help="use the product's cloud mask (EnMAP, EMIT)")
    option("--min-ndvi", type=float, metavar="V", help="leave out pixels below this")
    option("--area", metavar="W,S,E,N|FILE", help="read only this box or these polygons")
    option("--area-crs", metavar="CRS", help="of the box; default: the scene's")


def _reading(parser: ArgumentParser) -> None:
    option = parser.add_argument_group("where a file is silent or ambiguous").add_argument
    option("--wavelengths", metavar="FILE|A:B", help="band centres: a file, a list, or FIRST:LAST")
    option("--nodata", type=float, metavar="V", help="the value that marks no data")
    option("--crs", help="the scene's, as EPSG:32633")
    option("--band-columns", metavar="A:B", help="a table's bands: FIRST:LAST or 'Band_*'")
    option("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    option("--encoding", metavar="NAME", help="of a text table")
    option("--header-row", type=int, metavar="N", help="the line that names the columns")
    option("--sheet", metavar="NAME", help="of a workbook")


def _bounds(text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(part) if part.strip() else None for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW,HIGH; either may be left empty") from None
    return low, high


def _png(text: str) -> Path:
    if not text.lower().endswith(".png"):
        raise argparse.ArgumentTypeError(f"{text!r} does not end in .png; put inputs before --quicklook")
    return Path(text)


def _seed(text: str) -> int:
    if not text.isdigit() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 4294967295")
    return int(text)
