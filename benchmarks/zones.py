"""Coverage and width of zones' intervals, and the cost of many zones: python -m benchmarks.zones

Coverage is on public data whose truth is known at every pixel. The large map is simulated, and needs 2 GB of disk.
"""

import argparse
import resource
import tempfile
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import rasterio
import shapely
from affine import Affine

from benchmarks.datasets import reference_folder
from benchmarks.reporting import machine, print_table
from benchmarks.speed import Job
from lvraster import LVIntervalRegressor, Model, __version__, zonal_means
from lvraster.model.prediction import LAYERS
from sample_scenes.landscape import simulate

PLOTS, CLUSTERS, CLUSTER_PIXELS = 200, 10, 400
MOST_ZONES = 100
DESIGNS = {"random": "at random", "clusters": "in ten clusters", "half": "in one half"}


@dataclass(frozen=True)
class Site:
    """Square tiles, as (tiles, side, side) truth and spectra, and each tile's first row and column on one grid."""

    spectra: np.ndarray
    truth: np.ndarray
    corners: np.ndarray
    transform: Affine
    crs: str

    @classmethod
    def read(cls, pairs: list[tuple[Path, Path]]) -> "Site":
        """Of tiles that overlap, only the first is kept."""
        spectra, truth, boxes = [], [], []
        for scene_file, truth_file in pairs:
            with rasterio.open(scene_file) as scene, rasterio.open(truth_file) as known:
                if not any(shapely.box(*scene.bounds).intersection(box).area for box in boxes):
                    spectra.append(scene.read().transpose(1, 2, 0) / 1e4)
                    truth.append(known.read(1).astype(float))
                    boxes.append(shapely.box(*scene.bounds))
                size, crs = scene.res[0], scene.crs.to_string()
        west, _, _, north = shapely.bounds(boxes).T
        corners = np.column_stack([north.max() - north, west - west.min()]) / size
        transform = Affine(size, 0, west.min(), 0, -size, north.max())
        return cls(np.array(spectra), np.array(truth), corners.round().astype(int), transform, crs)

    @property
    def points(self) -> np.ndarray:
        rows, columns = self.corners.T[:, :, None, None] + np.indices(self.truth.shape[1:])[:, None] + 0.5
        return np.column_stack(self.transform @ (columns.ravel(), rows.ravel()))

    def squares(self, side: int) -> np.ndarray:
        steps = np.mgrid[: self.truth.shape[1] : side, : self.truth.shape[2] : side].reshape(2, 1, -1)
        rows, columns = (self.corners.T[:, :, None] + steps).reshape(2, -1)
        return shapely.box(*self.transform @ (columns, rows + side), *self.transform @ (columns + side, rows))

    def means(self, layer: np.ndarray, side: int | None) -> np.ndarray:
        """Over the pixels with a known truth."""
        known, count = np.where(np.isnan(self.truth), np.nan, layer), self.truth.shape[1] // (side or 1)
        return np.ravel(np.nanmean(known.reshape(-1, count, side, count, side), (2, 4)) if side else np.nanmean(known))


def areas() -> dict[str, tuple[list[Site], dict[str, int | None]]]:
    folder = reference_folder() / "areas"
    forest = Site.read([(folder / "forest_s2.tif", folder / "forest_biomass.tif")])
    tiles = (sorted(folder.glob(f"neon_height/{site}_*_spectra.tif")) for site in ("MLBS", "OSBS"))
    neon = [Site.read([(p, p.with_name(p.name.replace("spectra", "height"))) for p in paths]) for paths in tiles]
    return {
        "Forest": ([forest], {"8 × 8 pixels": 8, "32 × 32": 32, "64 × 64": 64, "all": None}),
        "NEON": (neon, {"5 × 5 pixels": 5, "a tile": 20, "a site": None}),
    }


def draw_plots(design: str, sites: list[Site], rng: np.random.Generator) -> np.ndarray:
    """Clusters lie among the pixels nearest to a random one. A half is the north, south, east or west of each site."""
    points = np.vstack([site.points for site in sites])
    usable = np.flatnonzero(np.concatenate([np.isfinite(site.truth).ravel() for site in sites]))
    if design == "clusters":
        distances = (np.hypot(*(points[usable] - points[centre]).T) for centre in rng.choice(usable, CLUSTERS))
        around = (usable[np.argsort(apart)[:CLUSTER_PIXELS]] for apart in distances)
        return np.unique([rng.choice(pixels, PLOTS // CLUSTERS, replace=False) for pixels in around])
    if design == "half":
        direction = rng.permutation([rng.choice([-1, 1]), 0])
        is_in = np.concatenate([(along := site.points @ direction) < np.median(along) for site in sites])
        usable = usable[is_in[usable]]
    return rng.choice(usable, PLOTS, replace=False)


def write_tiles(path: Path, model: Model, site: Site, tiles: Iterable[np.ndarray]) -> None:
    """A map with these (layers, side, side) tiles, which takes no room between them. Its flags are all clear."""
    height, width = site.corners.max(axis=0) + site.truth.shape[1:]
    profile = {"height": height, "width": width, "transform": site.transform, "crs": site.crs, "sparse_ok": True}
    profile |= {"tiled": True, "blockxsize": 128, "blockysize": 128, "bigtiff": "if_safer"}
    tags = {"model_sha256": model.sha256, "level": model.level, "target": "y", "unit": "1"}
    with (
        rasterio.Env(GDAL_CACHEMAX=2**27),
        rasterio.open(path, "w", count=len(LAYERS), dtype="float32", nodata=np.nan, **profile) as layers,
        rasterio.open(path.with_stem(f"{path.stem}_flags"), "w", count=1, dtype="uint8", **profile) as flags,
    ):
        for file, names in ((layers, LAYERS), (flags, ("flags",))):
            file.descriptions = names
            file.update_tags(**tags, lvraster_version=__version__)
        for (top, left), tile in zip(site.corners, tiles, strict=True):
            layers.write(tile, window=((top, top + tile.shape[1]), (left, left + tile.shape[2])))


def mapped(model: Model, site: Site) -> np.ndarray:
    """(layers, tiles, side, side), empty where the truth is unknown."""
    result = model.predict_interval(site.spectra.reshape(site.truth.size, -1))
    layers = np.array([getattr(result, name).reshape(site.truth.shape) for name in LAYERS], "f4")
    return np.where(np.isnan(site.truth), np.nan, layers)


def one_draw(sites: list[Site], sizes: dict[str, int | None], design: str, method: str, seed: int, work: Path):
    rng = np.random.default_rng(seed)
    plots = draw_plots(design, sites, rng)
    X = np.vstack([site.spectra.reshape(site.truth.size, -1) for site in sites])[plots]
    y = np.concatenate([site.truth.ravel() for site in sites])[plots]
    points = np.vstack([site.points for site in sites])
    model = LVIntervalRegressor(method).fit(X, y, coordinates=points[plots], crs=sites[0].crs, map_area=points).model_
    for site in sites:
        layers = mapped(model, site)
        write_tiles(work / "map.tif", model, site, layers.swapaxes(0, 1))
        whole, parts = [shapely.union_all(site.squares(site.truth.shape[1]))], []
        for name, side in sizes.items():
            known = {"truth": site.means(site.truth, side), "bounds": site.means(layers[3], side)}
            zones = pd.DataFrame({"geometry": site.squares(side) if side else whole, "size": name, **known}).dropna()
            parts.append(zones.sample(min(len(zones), MOST_ZONES // len(sites)), random_state=rng))
        yield zonal_means(work / "map.tif", pd.concat(parts), model, zones_crs=site.crs)


def scores(zones: pd.DataFrame) -> list[str]:
    error, plain = ((zones[name] - zones["truth"]).abs() for name in ("mean", "map_mean"))
    covered = [
        zones["truth"].between(zones["lower"], zones["upper"]),
        plain <= zones["bounds"],
        plain <= zones["bounds"] / zones["pixels"] ** 0.5,
    ]
    return [
        *(f"{100 * share.mean():.1f}" for share in covered),
        f"{zones['half_width'].mean():.3g}",
        f"{zones['half_width'].mean() / zones['bounds'].mean():.3f}",
        f"{np.linalg.norm(error) / np.linalg.norm(plain):.2f}",
        f"{100 * zones['basis'].str.startswith('pixel bounds').mean():.0f}",
    ]


def coverage(designs: list[str], method: str, draws: int, work: Path) -> None:
    header = ["Zones", "Coverage, %", "Mean of the bounds", "That, over √pixels", "Half-width", "Width / the bounds'"]
    data = areas()
    for design in designs:
        print(f"\n{PLOTS} plots {DESIGNS[design]}; method {method}; {draws} draws")
        rows = []
        for name, (sites, sizes) in data.items():
            found = pd.concat(
                part for seed in range(draws) for part in one_draw(sites, sizes, design, method, seed, work)
            )
            rows += [[f"{name}, {size}", *scores(found[found["size"] == size])] for size in sizes]
        print_table([*header, "Error / the plain mean's", "Left to pixel bounds, %"], rows)


def streaming(work: Path, side: int = 10_000, tile: int = 250, n_fields: int = 10_000, n_plots: int = 500) -> None:
    """One simulated tile is repeated, and irregular fields cover the whole map."""
    rng, land, nm = np.random.default_rng(0), simulate(tile, tile, seed=1, edges="none"), np.arange(420.0, 1300, 20)
    site = Site(
        land.reflectance(nm)[None], land.lma[None], np.zeros((1, 2), int), Affine(5, 0, 4e5, 0, -5, 5e6), "EPSG:32633"
    )
    usable = np.flatnonzero(np.isfinite(site.truth))
    plots = rng.choice(usable, n_plots, replace=False)
    points = site.points[plots] + rng.integers(side // tile, size=(n_plots, 2)) * tile * (5, -5)
    X, y = site.spectra.reshape(tile**2, -1)[plots], site.truth.ravel()[plots]
    model = LVIntervalRegressor("pls").fit(X, y, coordinates=points, crs=site.crs).model_
    model.save(work / "model.lvm")
    layers, corners = mapped(model, site)[:, 0], np.mgrid[:side:tile, :side:tile].reshape(2, -1).T
    write_tiles(work / "large.tif", model, replace(site, corners=corners), [layers] * len(corners))
    extent = shapely.box(*site.transform @ (0, side), *site.transform @ (side, 0))
    seeds = shapely.multipoints(np.column_stack(site.transform @ rng.uniform(0, side, (2, n_fields))))
    fields = shapely.get_parts(shapely.voronoi_polygons(seeds)) & extent
    pyogrio.raw.write(work / "fields.gpkg", shapely.to_wkb(fields), [], [], geometry_type="Polygon", crs=site.crs)
    command = ["zonal", work / "large.tif", "--zones", work / "fields.gpkg", "-m", work / "model.lvm"]
    seconds, megabytes = Job(["lvraster", *command, "-o", work / "means.csv"]).measure()
    usage, kriged = (
        resource.getrusage(resource.RUSAGE_CHILDREN),
        pd.read_csv(work / "means.csv")["basis"].str.startswith("plots"),
    )
    print_table(
        ["Map", "Fields", "Of them kriged", "Plots", "Seconds", "CPU seconds", "Peak MB"],
        [
            [
                f"{side:,} × {side:,}",
                f"{n_fields:,}",
                f"{kriged.sum():,}",
                n_plots,
                *(f"{value:.0f}" for value in (seconds, usage.ru_utime + usage.ru_stime, megabytes)),
            ]
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*DESIGNS, "streaming"], default=[*DESIGNS, "streaming"])
    parser.add_argument("--method", default="pls")
    parser.add_argument("--draws", type=int, default=24)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(machine())
    with tempfile.TemporaryDirectory() as work:
        if designs := [name for name in arguments.only if name in DESIGNS]:
            coverage(designs, arguments.method, arguments.draws, Path(work))
        if "streaming" in arguments.only:
            streaming(Path(work))


if __name__ == "__main__":
    main()
