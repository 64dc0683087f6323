"""The options about scenes: reading them, masks and areas, and their maps."""

import argparse
from argparse import ArgumentParser
from collections.abc import Callable
from pathlib import Path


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
