"""Opening a scene, with the user's corrections, masks and area."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lvraster.atomic import PathLike
from lvraster.errors import require
from lvraster.scenes.grid import parse_crs
from lvraster.scenes.masks import Area, crop_to_area, mask_by_ndvi, mask_by_raster
from lvraster.scenes.scene import Scene
from lvraster.sensors.recognition import cloud_files, read_format, read_layer
from lvraster.storage.zips import Location
from lvraster.tables.wavelengths import Wavelengths, with_wavelengths

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class SceneOptions:
    """The keywords of `open_scene`."""

    wavelengths: Wavelengths | None = None
    nodata: float | None = None
    crs: Any = None
    mask: PathLike | None = None
    invert_mask: bool = False
    mask_clouds: bool = False
    min_ndvi: float | None = None
    area: Area | None = None
    area_crs: Any = None

    def refuse_for_table(self, path: Path) -> None:
        require(
            not (self.crs or self.mask or self.mask_clouds) and self.min_ndvi is None and self.area is None,
            f"{path} is a table, but masks, areas and --crs are for scenes. Leave them out.",
        )


def read_scene(path: PathLike, options: SceneOptions) -> Scene:
    require(options.mask or not options.invert_mask, "--invert-mask needs a raster to invert. Give it with --mask.")
    scene = read_format(str(path), with_wavelengths=options.wavelengths is None)
    if options.wavelengths is not None:
        scene = replace(scene, bands=with_wavelengths(scene.bands, options.wavelengths))
    if options.nodata is not None:
        scene = replace(scene, nodata=(*scene.nodata, float(options.nodata)))
    own_crs = scene.grid.crs
    if options.crs is not None:
        scene = replace(scene, grid=replace(scene.grid, crs=parse_crs(options.crs)))
    for location in cloud_files(scene) if options.mask_clouds else ():
        layer = read_layer(location)
        # A product's own mask shares whatever was wrong with its CRS.
        crs = scene.grid.crs if layer.grid.crs == own_crs else layer.grid.crs
        scene = mask_by_raster(scene, replace(layer, grid=replace(layer.grid, crs=crs)))
    if options.mask is not None:
        layer = read_layer(Location(Path(options.mask).absolute()))
        scene = mask_by_raster(scene, layer, inverted=options.invert_mask)
    if options.min_ndvi is not None:
        scene = mask_by_ndvi(scene, options.min_ndvi)
    return scene if options.area is None else crop_to_area(scene, options.area, options.area_crs)


def open_scene(path: PathLike, **options: Any) -> "xr.DataArray":
    """Open a scene lazily, as reflectance with dimensions (band, y, x).

    Values are float32, and NaN where there is no data and in bad bands. The coordinates `wavelength` and
    `fwhm` (nm, where known) and `good` run along the bands, in the file's order; PRISMA's ascend.
    ``cube.rio.crs`` and ``cube.rio.transform()`` give the grid. docs/formats.md lists the formats.

    Parameters
    ----------
    path : str or path
        A data file, an ENVI header, a product's zip or folder, or a GDAL dataset name.
    wavelengths, nodata, crs : optional
        Supply what the file lacks. `wavelengths` is an array, "FIRST:LAST" or a file.
    mask : path, optional
        A raster on any grid. Its non-zero pixels are left out, or with `invert_mask`, kept.
    mask_clouds : bool
        Use the product's own cloud mask (EnMAP, EMIT).
    min_ndvi : float, optional
        Leave out pixels with a lower NDVI.
    area : (west, south, east, north), geometry or path, optional
        Read only this box or these polygons. A box or geometry is in `area_crs`, by default the scene's CRS.

    Notes
    -----
    Masked pixels are NaN. The boolean coordinate `masked` tells them from pixels with no data.
    """
    # Imported late: the command line maps without xarray, and starts a third of a second sooner.
    from lvraster.scenes.cube import Cube
    from lvraster.scenes.dataarray import to_dataarray

    return to_dataarray(Cube.of(read_scene(path, SceneOptions(**options))))
