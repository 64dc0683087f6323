"""The options about rows: reading tables, references and measurements."""

import argparse
from argparse import ArgumentParser
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from lvraster.files.urls import is_url


def add_table_reading(option: Callable[..., object]) -> None:
    option("--band-columns", metavar="A:B", help="a table's bands: FIRST:LAST or 'Band_*'")
    option("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    option("--encoding", metavar="NAME", help="of a text table")
    option("--header-row", type=int, metavar="N", help="the line that names the columns")
    option("--sheet", metavar="NAME", help="of a workbook")


def add_measured(parser: ArgumentParser, for_fit: bool = False) -> None:
    option = parser.add_argument
    option("inputs", nargs="+", metavar="TABLE|SCENE", help="a table of spectra, or scenes with --reference")
    if for_fit:
        option("--target", dest="targets", action="append", required=True, metavar="NAME", help="the measured column")
    else:
        option("--target", metavar="NAME", help="the measured column; default: the model's")
    option("--group", metavar="COLUMN", help="rows with one label are one plot")
    if for_fit:
        option("--site", metavar="COLUMN", help="sites, seasons or sensors: calibrate for a new one")
    blocks = "auto (default) suits folds to the map; 0: random" if for_fit else "group rows by spatial blocks"
    option("--block-size", type=_block_size, default="auto", metavar="METRES", help=blocks)
    add_scaling(option)


def add_scaling(option: Callable[..., object]) -> None:
    option("--input-scale", type=float, metavar="F", help="multiply the input by this")
    option("--input-offset", type=float, metavar="V", help="and then add this")


def add_references(parser: ArgumentParser, required: bool = False) -> None:
    option = parser.add_argument_group("references").add_argument
    option(
        "--reference",
        type=path_or_url,
        required=required,
        metavar="FILE",
        help="points, polygons, a table with coordinates, or a raster",
    )
    option("--pixels", action="store_true", help="each pixel of a polygon, not their mean")
    option("--radius", metavar="METRES", help="of a circle at each point; a column; or auto")
    option("--join", type=path_or_url, metavar="TABLE", help="take the measurements from this table")
    option("--on", metavar="COLUMN", help="the ids by which to join it")
    option("--layer", metavar="NAME", help="of a file that has several")
    option("--xy", metavar="X,Y", help="a table's coordinate columns")
    option("--reference-crs", metavar="CRS", help="if the reference has none, or a wrong one")
    option("--max-samples", type=int, metavar="N", help="pixels drawn from a raster (5000)")
    option("--seed", dest="random_state", type=_seed, default=0, metavar="N", help="for every random draw (0)")


def path_or_url(text: str) -> Path | str:
    return text if is_url(text) else Path(text)


def _block_size(text: str) -> float | str:
    with suppress(ValueError):
        if text == "auto" or 0 <= float(text) < float("inf"):
            return text if text == "auto" else float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not auto, a positive length in metres, or 0")


def _seed(text: str) -> int:
    if not text.isdigit() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 4294967295")
    return int(text)
