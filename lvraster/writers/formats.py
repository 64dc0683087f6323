"""The map formats behind one interface. NetCDF's libraries load only when it is asked for."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lvraster.errors import require
from lvraster.files import kinds
from lvraster.scenes.grid import Grid, north_up_grid
from lvraster.writers.geotiff import geotiff_files, write_geotiff
from lvraster.writers.staging import StagedMap


@dataclass(frozen=True)
class MapOptions:
    """The keywords of `write_map` that decide what is written."""

    separate: bool = False
    north_up: bool = False
    output_crs: Any = None
    compress: bool = False

    def final_grid(self, grid: Grid) -> Grid:
        return north_up_grid(grid, self.output_crs) if self.north_up or self.output_crs else grid


def map_files(path: Path, layers: list[str], options: MapOptions) -> list[Path]:
    """Every file of a map, `path` first."""
    require(path.suffix.lower() in kinds.MAPS, f"The output {path} must end in .tif or .nc, since it is a map.")
    if not is_netcdf(path):
        return geotiff_files(path, layers, options.separate)
    require(not options.separate, "One file for each layer is for GeoTIFF. NetCDF has a variable for each anyway.")
    return [path]


def write_staged(staged: StagedMap, path: Path, options: MapOptions) -> None:
    if is_netcdf(path):
        from lvraster.writers.netcdf import write_netcdf

        write_netcdf(staged, path, compress=options.compress)
    else:
        write_geotiff(staged, path, separate=options.separate, compress=options.compress)


def preview_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}_quicklook.png")


def is_netcdf(path: Path) -> bool:
    return path.suffix.lower() == ".nc"
