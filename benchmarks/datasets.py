"""The public data that the benchmarks use. docs/benchmarks.md says where each file comes from."""

import os
import sys
from pathlib import Path

import numpy as np

from lvraster import extract, measurements, open_scene, read_table


def reference_folder() -> Path:
    folder = os.environ.get("LVRASTER_REFERENCE_DATA")
    if not folder:
        sys.exit("Set LVRASTER_REFERENCE_DATA to the folder of public data; see docs/benchmarks.md.")
    return Path(folder)


def table(name: str, target: str, step: int = 1) -> tuple[np.ndarray, np.ndarray]:
    found = read_table(reference_folder() / "tables" / name)
    return found.spectra[:, ::step], found.numbers(target)


def five_tables() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    folder = reference_folder() / "enmap_potsdam"
    plots = measurements(extract(folder / "potsdam.tif", folder / "plots.gpkg"), "vegetation_fraction")
    return {
        "Soil moisture": table("soilmoisture_dataset.csv", "soil_moisture"),
        "Corn moisture": table("corn_m5.csv", "moisture"),
        "SHIFT LMA": table("shift_lma.csv", "lma"),
        "Ely leaf LMA": table("ely_plsr_data.csv", "LMA_g_m2", step=5),
        "Potsdam plots": (plots.X[:, ~np.isnan(plots.X).all(axis=0)], plots.y),
    }


def potsdam_pixels() -> tuple[np.ndarray, np.ndarray]:
    """The spectra of all pixels with data, row by row from the north, and the good bands' wavelengths."""
    cube = open_scene(reference_folder() / "enmap_potsdam" / "potsdam.tif")
    cube = cube.isel(band=cube.good.values)
    spectra = cube.values.reshape(len(cube), -1).T.astype(float)
    return spectra[np.isfinite(spectra).all(axis=1)], cube.wavelength.values
