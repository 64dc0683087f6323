"""The options that several commands share: for scenes, masks, maps, tables, references and measurements."""

import argparse
from argparse import ArgumentParser
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from lvraster.files.urls import is_url


def add_scene_reading(option: Callable[..., object]) -> None:
    option("--nodata", type=float, metavar="V", help="the value that marks no data")
    option("--crs", help="the scene's, as EPSG:32633")
    option("--prisma-errors", metavar="CODES", help="that mean missing; default: 1,3, and 2 reads as zero")


def add_masks(parser: ArgumentParser) -> None:
    option = parser.add_argument_group("masks and areas").add_argument
    option("--mask", action="append", metavar="FILE", help="leave out its non-zero pixels, or polygons; repeatable")
    option("--invert-mask", action="store_true", help="keep only those instead")
    option("--mask-clouds", action="store_true", help="use the product's cloud mask (EnMAP, EMIT, Tanager)")
    option("--min-ndvi", type=float, metavar="V", help="leave out pixels below this")
    option("--area", metavar="W,S,E,N|FILE", help="read only this box or these polygons")
    option("--area-crs", metavar="CRS", help="of the box; default: the scene's")


def add_above(parser: ArgumentParser, subject: str) -> None:
    help = f"add the chance that {subject} exceeds V; repeatable"
    parser.add_argument("--above", type=float, action="append", metavar="V", help=help)


def add_map_options(parser: ArgumentParser) -> None:
    add_above(parser, "a measurement")
    parser.add_argument("--level", type=float, metavar="P", help="of the intervals; default: the model's")
    parser.add_argument("--max-novelty", type=float, metavar="V", help="leave out what is more novel; 1 is usual")
    option = parser.add_argument_group("maps").add_argument
    option("--window", type=float, metavar="METRES", help="average over this; default: the plots' size; 0: each pixel")
    add_quicklook(option, "also draw a picture")
    option("--separate", action="store_true", help="one GeoTIFF for each layer")
    option("--north-up", action="store_true", help="resample a rotated grid (nearest neighbour)")
    option("--output-crs", metavar="CRS", help="resample to this CRS (nearest neighbour)")
    option("--compress", action="store_true", help="smaller files, written more slowly")
    option("--format", choices=("tif", "nc"), help="of maps in a folder; default: tif")
    clusters = parser.add_argument_group("clusters")
    option = clusters.add_mutually_exclusive_group().add_argument
    option("--workers", type=int, metavar="N", help="start a local dask cluster")
    option("--scheduler", "--scheduler-file", metavar="ADDRESS", help="join one, by address or scheduler file")
    clusters.add_argument("--wait", type=float, metavar="SECONDS", help="for a worker; default: 600 for the first")


def add_quicklook(option: Callable[..., object], help: str) -> None:
    option("--quicklook", nargs="?", const=True, type=_png, metavar="FILE.png", help=help)


def _png(text: str) -> Path:
    if not text.lower().endswith(".png"):
        raise argparse.ArgumentTypeError(f"{text!r} does not end in .png; put inputs before --quicklook")
    return Path(text)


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
