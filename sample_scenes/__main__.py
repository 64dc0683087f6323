"""Write the sample scenes again: python -m sample_scenes [FOLDER]"""

import json
import sys
from itertools import product
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from pyproj import Transformer

from sample_scenes import products
from sample_scenes.landscape import Landscape, simulate


def write_features(features: list[dict], path: Path) -> None:
    lines = ",\n".join(map(json.dumps, features))
    path.write_text(f'{{"type": "FeatureCollection", "description": "{products.NOTICE}", "features": [\n{lines}\n]}}\n')


def write_fields(path: Path, transform: Affine, crs: str) -> None:
    """Twelve parcels of 18 × 18 pixels."""
    to_degrees, features = Transformer.from_crs(crs, 4326, always_xy=True), []
    for number, (top, left) in enumerate(product(range(8, 50, 19), range(10, 70, 19)), 1):
        corners = transform @ (left + np.array([0, 0, 18, 18, 0]), top + np.array([0, 18, 18, 0, 0]))
        ring = np.column_stack(to_degrees.transform(*corners)).round(8).tolist()
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": {"field": f"F{number:02}"}, "geometry": geometry})
    write_features(features, path)


def write_references(land: Landscape, stem: Path, transform: Affine, crs: str, count: int) -> None:
    """Plots in longitude and latitude, and the true value of every canopy pixel."""
    rows, columns = land.plots(count)
    to_degrees = Transformer.from_crs(crs, 4326, always_xy=True)
    points = np.column_stack(to_degrees.transform(*(transform @ (columns + 0.5, rows + 0.5)))).round(8)
    features = [
        {
            "type": "Feature",
            "properties": {"plot": f"P{number:03}", "lma": round(float(lma), 1)},
            "geometry": {"type": "Point", "coordinates": point.tolist()},
        }
        for number, (lma, point) in enumerate(zip(land.lma[rows, columns], points, strict=True), 1)
    ]
    write_features(features, Path(f"{stem}_plots.geojson"))
    height, width = land.lma.shape
    profile = {"height": height, "width": width, "count": 1, "dtype": "float32", "nodata": np.nan}
    with rasterio.open(f"{stem}_lma.tif", "w", crs=crs, transform=transform, compress="deflate", **profile) as truth:
        truth.write(land.lma, 1)
        truth.descriptions, truth.units = ("lma",), ("g/m2",)
        truth.update_tags(description=products.NOTICE)


def prisma_landscape() -> Landscape:
    return simulate(72, 96, seed=3, edges="tilted")


def write_samples(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    satellite = prisma_landscape()
    products.write_prisma(satellite, folder / "prisma_simulated.he5")
    write_references(satellite, folder / "prisma_simulated", products.PRISMA_TRANSFORM, products.PRISMA_CRS, 300)
    write_fields(folder / "prisma_simulated_fields.geojson", products.PRISMA_TRANSFORM, products.PRISMA_CRS)
    airborne = simulate(64, 38, seed=5)
    products.write_aviris(airborne, folder / "aviris_simulated_rfl")
    write_references(airborne, folder / "aviris_simulated", products.AVIRIS_TRANSFORM, products.AVIRIS_CRS, 200)


if __name__ == "__main__":
    write_samples(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
