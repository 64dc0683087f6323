"""Opening a scene, with the user's corrections, masks and area."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lvraster.errors import LVRasterError, require
from lvraster.files import kinds
from lvraster.files.names import PathLike
from lvraster.files.urls import as_path, is_url
from lvraster.options import pick, warn_unused
from lvraster.scenes.grid import parse_crs
from lvraster.scenes.masks import Area, crop_to_area, mask_by_marks, mask_by_ndvi
from lvraster.scenes.scene import Layer, Scene
from lvraster.sensors.recognition import Reading, read_format, read_layer
from lvraster.spectra.offsets import shift_of
from lvraster.storage.remote import local_copy
from lvraster.tables.wavelengths import Wavelengths, with_wavelengths

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class SceneOptions:
    """The keywords of `open_scene`."""

    wavelengths: Wavelengths | None = None
    nodata: float | None = None
    crs: Any = None
    mask: Area | Sequence[Area] | None = None
    invert_mask: bool = False
    mask_clouds: bool = False
    min_ndvi: float | None = None
    area: Area | None = None
    area_crs: Any = None
    prisma_errors: str | Iterable[int] | None = None
    input_offset: float | None = None

    @classmethod
    def before_scaling(cls, keywords: Mapping[str, Any]) -> "SceneOptions":
        """The options among keywords whose `input_scale` is applied later. The offset comes first, so masks see it."""
        shift = shift_of(keywords.get("input_scale"), keywords.get("input_offset"))
        return replace(pick(cls, keywords), input_offset=shift)

    @property
    def masks(self) -> list[Area]:
        return list(self.mask) if isinstance(self.mask, list | tuple) else [] if self.mask is None else [self.mask]

    def refuse_for_table(self, path: Path) -> None:
        require(
            not (self.crs or self.masks or self.mask_clouds) and self.min_ndvi is None and self.area is None,
            f"{path} is a table, but masks, areas and --crs are for scenes. Leave them out.",
        )
        warn_unused(
            "for a table", invert_mask=self.invert_mask, area_crs=self.area_crs, prisma_errors=self.prisma_errors
        )


def read_scene(path: PathLike, options: SceneOptions) -> Scene:
    reading = Reading(with_wavelengths=options.wavelengths is None)
    if options.prisma_errors is not None:
        reading = replace(reading, prisma_errors=_error_codes(options.prisma_errors))
    return apply_options(read_format(os.fspath(path), reading), options)


def apply_options(scene: Scene, options: SceneOptions) -> Scene:
    """The scene with the user's corrections, masks and area."""
    options = replace(options, area=local_copy(options.area))
    require(options.masks or not options.invert_mask, "--invert-mask needs a mask to invert. Give it with --mask.")
    if options.area is None:
        warn_unused("without --area", area_crs=options.area_crs)
    if not scene.format.startswith("PRISMA"):
        warn_unused("for other sensors", prisma_errors=options.prisma_errors)
    if options.wavelengths is not None:
        scene = replace(scene, bands=with_wavelengths(scene.bands, options.wavelengths))
    if options.nodata is not None:
        scene = replace(scene, nodata=(*scene.nodata, float(options.nodata)))
    if (shift := shift_of(None, options.input_offset)) is not None:
        scene = scene.with_offset(shift)
    own_crs = scene.grid.crs
    if options.crs is not None:
        scene = replace(scene, grid=replace(scene.grid, crs=parse_crs(options.crs)))
    if options.area is not None:
        # Asked first, so that a scene which the area misses is not blamed for masks that miss it too.
        crop_to_area(scene, options.area, options.area_crs)
    if options.mask_clouds:
        scene = mask_by_marks(scene, _cloud_masks(scene, own_crs))
    if options.masks:
        scene = mask_by_marks(scene, list(map(_read_mask, options.masks)), inverted=options.invert_mask)
    if options.min_ndvi is not None:
        scene = mask_by_ndvi(scene, options.min_ndvi)
    return scene if options.area is None else crop_to_area(scene, options.area, options.area_crs)


def _error_codes(given: str | Iterable[int]) -> tuple[int, ...]:
    text = given if isinstance(given, str) else ",".join(map(str, given)) or "none"
    require(
        re.fullmatch(r"none|[123](, ?[123])*", text),
        f"--prisma-errors is {text!r}, but must be none or a list of 1 (invalid), 2 (negative) and 3 (saturated).",
    )
    return tuple(map(int, re.findall(r"\d", text)))


def _cloud_masks(scene: Scene, own_crs: str | None) -> list[Layer]:
    layers = scene.clouds()
    require(
        layers,
        f"Found no cloud mask with this {scene.format} scene. EnMAP has them as QL_QUALITY files, EMIT as an "
        "L2A_MASK file beside the scene, and Tanager within it. Give a mask with --mask instead.",
    )
    # A product's own mask shares whatever was wrong with its CRS.
    return [
        replace(layer, grid=replace(layer.grid, crs=scene.grid.crs)) if layer.grid.crs == own_crs else layer
        for layer in layers
    ]


def _read_mask(mask: Area) -> Layer | Area:
    if hasattr(mask, "__geo_interface__"):
        return mask
    require(
        isinstance(mask, str | os.PathLike), f"A mask must be a file or a geometry, but found {type(mask).__name__}."
    )
    if is_url(url := str(mask)) and as_path(url).suffix.lower() in (*kinds.SCENES, *kinds.FLAT_DATA):
        # Left at its URL, where workers can read it too.
        return read_layer(url)
    mask = local_copy(mask)
    try:
        return read_layer(os.fspath(mask))
    except LVRasterError:
        # Asked only now, so that a raster's mask does not wait for the vector libraries to load.
        from lvraster.scenes.vectors import is_vector

        if Path(mask).exists() and is_vector(Path(mask)):
            return mask
        raise


def open_scene(path: PathLike, **options: Any) -> "xr.DataArray":
    """Open a scene lazily, as reflectance with dimensions (band, y, x).

    Values are float32, and NaN where there is no data and in bad bands. The coordinates `wavelength` and
    `fwhm` (nm, where known) and `good` run along the bands, in the file's order; PRISMA's ascend.
    So does `band_name`, if the file names its bands.
    ``cube.rio.crs`` and ``cube.rio.transform()`` give the grid. docs/formats.md lists the formats.

    Parameters
    ----------
    path : str or path
        A data file, an ENVI header, a product's zip or folder, a Zarr folder, or a GDAL dataset name.
    wavelengths, nodata, crs : optional
        Supply what the file lacks. `wavelengths` is an array, "FIRST:LAST" or a file.
    mask : path, geometry or a list of them, optional
        Rasters on any grid, or polygons. What any of them marks is left out, or with `invert_mask`, kept.
    mask_clouds : bool
        Use the product's own cloud mask (EnMAP, EMIT, Tanager).
    min_ndvi : float, optional
        Leave out pixels with a lower NDVI.
    area : (west, south, east, north), geometry or path, optional
        Read only this box or these polygons. A box or geometry is in `area_crs`, by default the scene's CRS.
    prisma_errors : sequence of int, optional
        The error codes that make a value missing. By default 1 and 3; code 2, a negative value, reads as zero.
    input_offset : float, optional
        Added to all but fill, in place of any offset that the file gives: -1000 for Sentinel-2's stored numbers.

    Notes
    -----
    Masked pixels are NaN. The boolean coordinate `masked` tells them from pixels with no data.
    """
    # Imported late: the command line maps without xarray, and starts a third of a second sooner.
    from lvraster.scenes.cube import Cube
    from lvraster.scenes.dataarray import to_dataarray

    return to_dataarray(Cube.of(read_scene(path, SceneOptions(**options))))
