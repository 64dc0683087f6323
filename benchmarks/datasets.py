"""The public data that the benchmarks use. docs/benchmarks.md says where each file comes from."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lvraster import extract, measurements, open_scene, read_table


def reference_folder() -> Path:
    folder = os.environ.get("LVRASTER_REFERENCE_DATA")
    if not folder:
        sys.exit("Set LVRASTER_REFERENCE_DATA to the folder of public data; see docs/benchmarks.md.")
    return Path(folder)


@dataclass(frozen=True)
class Rows:
    X: np.ndarray
    y: np.ndarray
    wavelengths: np.ndarray | None
    sites: np.ndarray | None = None

    def __getitem__(self, rows: np.ndarray) -> "Rows":
        return Rows(self.X[rows], self.y[rows], self.wavelengths, None if self.sites is None else self.sites[rows])


def table(path: str, target: str, step: int = 1) -> Rows:
    found = read_table(reference_folder() / path)
    sites = np.array(found.text("site")) if "site" in found.columns else None
    wavelengths = None if found.wavelengths is None else found.wavelengths[::step]
    return Rows(found.spectra[:, ::step], found.numbers(target), wavelengths, sites)


def potsdam_plots() -> Rows:
    folder = reference_folder() / "enmap_potsdam"
    plots = measurements(extract(folder / "potsdam.tif", folder / "plots.gpkg"), "vegetation_fraction")
    good = ~np.isnan(plots.X).all(axis=0)
    return Rows(plots.X[:, good], plots.y, plots.wavelengths[good])


def eleven_tables() -> dict[str, Rows]:
    return {
        "Soil moisture": table("tables/soilmoisture_dataset.csv", "soil_moisture"),
        "Corn moisture": table("tables/corn_m5.csv", "moisture"),
        "SHIFT LMA": table("tables/shift_lma.csv", "lma"),
        "Ely leaf LMA": table("tables/ely_plsr_data.csv", "LMA_g_m2", step=5),
        "Potsdam plots": potsdam_plots(),
        "Geeves soil clay": table("tables/geeves_soil_clay.csv", "clay"),
        "Wheat yield": table("tables/wheat_airborne_yield.csv", "yield"),
        "Mash glucose": table("tables/fermentation_glucose.csv", "glucose"),
        "Soil organic matter": table("tables/limesoda_sp231_som.csv", "organic_matter"),
        "NEON crown nitrogen": table("sites/neon_crowns_n.csv", "nitrogen"),
        "Arctic canopy LMA": table("sites/arctic_canopy_lma.csv", "lma"),
    }


def site_tables() -> dict[str, Rows]:
    return {
        "Forest leaf LMA": table("sites/fft_leaf_lma.csv", "lma"),
        "Arctic leaf LMA": table("sites/arctic_leaf_lma.csv", "lma"),
        "Conifer chlorophyll": table("sites/conifer_chl.csv", "chlorophyll"),
        "Arctic canopy LMA": table("sites/arctic_canopy_lma.csv", "lma"),
        "NEON crown nitrogen": table("sites/neon_crowns_n.csv", "nitrogen"),
        "Soil clay": table("sites/limesoda_fields_clay.csv", "clay"),
    }


def potsdam_pixels() -> tuple[np.ndarray, np.ndarray]:
    """The spectra of all pixels with data, row by row from the north, and the good bands' wavelengths."""
    cube = open_scene(reference_folder() / "enmap_potsdam" / "potsdam.tif")
    cube = cube.isel(band=cube.good.values)
    spectra = cube.values.reshape(len(cube), -1).T.astype(float)
    return spectra[np.isfinite(spectra).all(axis=1)], cube.wavelength.values
