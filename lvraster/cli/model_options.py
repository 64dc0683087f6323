"""The options that say what model to fit: its regression, intervals and bands."""

import argparse
from argparse import ArgumentParser


def add_model_options(parser: ArgumentParser) -> None:
    option = parser.add_argument_group("regression", argument_default=argparse.SUPPRESS).add_argument
    option(
        "--method",
        choices=("auto", "pls", "pcr", "kpls", "kpcr"),
        metavar="NAME",
        help="auto (default), which finds a blend of regressions; or the paper's pls, pcr, kpls or kpcr",
    )
    option(
        "--components", dest="n_components", type=int, metavar="H", help="for PLS or K-PLS under auto; default: tuned"
    )
    kernels = ("auto", "linear", "rbf", "anisotropic_rbf", "cauchy", "matern", "matern52")
    option(
        "--kernel", choices=kernels, type=lambda name: name.replace("-", "_"), metavar="NAME", help=", ".join(kernels)
    )
    option("--kernel-width", type=float, metavar="SIGMA", help="default: tuned")
    option("--ridge", type=float, metavar="DELTA", help="for kernels; default: tuned")
    option("--no-standardize", dest="standardize", action="store_false", help="only centre the bands")
    option("--transform", dest="target_transform", choices=("log", "sqrt"), help="model the target on this scale")
    option("--bounds", type=_bounds, metavar="LOW,HIGH", help="limits, as 0,1 or 0,; auto (default); none")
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
    option(
        "--preprocess",
        dest="preprocessing",
        metavar="STEPS",
        help="of vector,mean,snv,log,absorb,savgol:11:2:1; default: its own",
    )


def _bounds(text: str) -> tuple[float | None, float | None] | str:
    if text in ("auto", "none"):
        return text
    try:
        low, high = (float(part) if part.strip() else None for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not auto, none, or LOW,HIGH, of which either may be left empty"
        ) from None
    return low, high
