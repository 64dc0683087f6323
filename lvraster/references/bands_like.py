"""Bringing a table's spectra onto a scene's bands, before a fit."""

from dataclasses import replace

import numpy as np
import xarray as xr

from lvraster.errors import require, warn
from lvraster.scenes.cube import Cube
from lvraster.scenes.dataarray import from_dataarray
from lvraster.scenes.survey import survey
from lvraster.spectra.bands import WATER_VAPOUR, Bands
from lvraster.spectra.matching import covered_bands, match_bands
from lvraster.spectra.reflectance_scale import brightness, scale_mismatch
from lvraster.tables.table import Table

_MOST_MISSING = 0.1


def resample_like(table: Table, cube: xr.DataArray, *others: xr.DataArray) -> Table:
    """The table on those of a scene's good bands that the table, and any `others`, cover.

    A model fitted on the result maps that scene with no resampling. A band that is missing in over a tenth of
    a sample of pixels does not count as good.
    """
    require(table.wavelengths is not None, "--bands-like needs the table's wavelengths. Give them with --wavelengths.")
    source = table.bands.without_empty(table.spectra)
    bands, *other_bands = (_reliable_bands(from_dataarray(scene), table) for scene in (cube, *others))
    for supply in (source, *other_bands):
        bands = bands.without(~covered_bands(supply, bands))
    require(
        bands.good.any(),
        f"The table covers {source.describe(source.good)}, where the scene has no good bands. Check the wavelengths.",
    )
    if np.any(bands.good & bands.within([(1360, 1400), (1820, 1900)])):
        windows = " and ".join(f"{low:g}-{high:g}" for low, high in WATER_VAPOUR)
        warn(f"The scene does not mark the water-vapour bands ({windows} nm) as bad. Consider --drop water.")
    spectra = np.full((len(table), len(bands)), np.nan)
    spectra[:, bands.good] = match_bands(source, bands).map(table.spectra.T).T
    return replace(table, spectra=spectra, bands=bands, scenes=(cube, *others))


def _reliable_bands(cube: Cube, table: Table) -> Bands:
    bands, name = cube.bands, cube.source
    require(
        bands.wavelengths is not None,
        f"{name} has no wavelengths. Give them with --like-wavelengths, or to open_scene.",
    )
    found = survey(cube, None)
    if not found.sample.size:
        return bands
    if mismatch := scale_mismatch(brightness(found.sample), brightness(table.spectra)):
        warn(
            f"The table and {name} are on different scales. Either fit with --input-scale {1 / mismatch[0]:g}, or "
            f"predict with --input-scale {mismatch[0]:g}."
        )
    return bands.without(found.empty_bands | (np.isnan(found.sample).mean(axis=1) > _MOST_MISSING))
