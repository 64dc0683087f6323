"""Coverage over whole maps, from plots as people place them, beside release 0.2: python -m benchmarks.maps

Every fit and map is made by the command line, with no option but those named here. Run it in a git clone.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import shapely
from scipy.cluster.hierarchy import fclusterdata
from scipy.ndimage import uniform_filter

from benchmarks.datasets import reference_folder
from benchmarks.reporting import machine, print_table
from benchmarks.speed import ROOT, last_release
from benchmarks.zones import Site, areas
from lvraster import load_model
from lvraster.model.prediction import LAYERS

PLOTS, CLUSTER_PIXELS, MOST_TRAINING_ROWS = 150, 400, 200
# Empty lines between tiles, so that no window reaches from one into the next.
GAP = 4
# Starting Python for each of a thousand commands would take longer than they do.
RUNNER = """
import json, sys
from lvraster.cli import main
sys.exit(any(main(command) for command in json.load(sys.stdin)))
"""


@dataclass(frozen=True)
class Draw:
    """What to `fit` on, what to map, and the truth at each pixel or row of that."""

    fit: list
    mapped: Path
    truth: np.ndarray


class Area:
    """A site's tiles as scenes where they lie, for a fit, and as one `sheet`, which is quicker to map."""

    def __init__(self, site: Site, folder: Path) -> None:
        self.site, self.folder, self.sheet = site, folder, folder / "sheet.tif"
        folder.mkdir()
        self.scenes = [folder / f"tile_{number}.tif" for number in range(len(site.corners))]
        for path, tile, corner in zip(self.scenes, site.spectra, site.corners, strict=True):
            self._write(path, tile, corner)
        self._write(self.sheet, self._stacked(site.spectra), (0, 0))

    def at_random(self, rng: np.random.Generator) -> Draw:
        return self._at_points(rng.choice(self.site.truth.size, PLOTS, replace=False), rng)

    def in_clusters(self, count: int, rng: np.random.Generator) -> Draw:
        points = self.site.points
        near = min(CLUSTER_PIXELS, len(points) // 40)
        around = (np.argsort(np.hypot(*(points - centre).T))[:near] for centre in rng.choice(points, count))
        return self._at_points(np.unique([rng.choice(pixels, PLOTS // count, replace=False) for pixels in around]), rng)

    def at_points_with_radius(self, rng: np.random.Generator) -> Draw:
        draw = self.at_random(rng)
        return Draw([*draw.fit, "--radius", "auto"], draw.mapped, draw.truth)

    def in_squares(self, rng: np.random.Generator) -> Draw:
        """Plots of 5 × 5 pixels. The truth is the mean of the 5 × 5 around each pixel, as far as its tile goes."""
        truth, reach = self.site.truth, 2.5 * self.site.transform.a
        sums, shares = (uniform_filter(layer, (1, 5, 5), mode="constant") for layer in (truth, np.ones_like(truth)))
        means = np.maximum(sums / shares, 0)
        plots = rng.choice(np.flatnonzero(shares > 0.999), PLOTS, replace=False)
        x, y = self.site.points[plots].T
        squares = shapely.to_wkt(shapely.box(x - reach, y - reach, x + reach, y + reach))
        return self._draw(pd.DataFrame({"wkt": squares, "value": means.ravel()[plots]}), means, rng)

    def _at_points(self, plots: np.ndarray, rng: np.random.Generator) -> Draw:
        table = pd.DataFrame(self.site.points[plots], columns=["x", "y"]).assign(value=self.site.truth.ravel()[plots])
        return self._draw(table, self.site.truth, rng)

    def _draw(self, plots: pd.DataFrame, truth: np.ndarray, rng: np.random.Generator) -> Draw:
        path = self.folder / f"plots_{rng.integers(2**62)}.csv"
        plots.to_csv(path, index=False)
        fit = [*self.scenes, "--reference", path, "--reference-crs", self.site.crs, "--target", "value"]
        return Draw(fit, self.sheet, self._stacked(truth).ravel())

    def _stacked(self, tiles: np.ndarray) -> np.ndarray:
        return np.vstack([np.concatenate([tile, np.full_like(tile[:GAP], np.nan)]) for tile in tiles])

    def _write(self, path: Path, spectra: np.ndarray, corner: tuple[int, int]) -> None:
        (height, width, count), transform = spectra.shape, self.site.transform
        placing = {"transform": transform @ transform.translation(*corner[::-1]), "crs": self.site.crs}
        with rasterio.open(path, "w", "GTiff", width, height, count, dtype="float32", nodata=np.nan, **placing) as file:
            file.write(spectra.transpose(2, 0, 1))


def from_half(name: str, target: str, unit: str, options: list[str], folder: Path, rng: np.random.Generator) -> Draw:
    """Half of a real design's transects, fields or floats give the plots, and the rest are scored."""
    table = pd.read_csv(reference_folder() / "designs" / name)
    # The boat's transects have no names, but lie over 100 m apart.
    units = table[unit] if unit in table else pd.Series(fclusterdata(table[["x", "y"]], 100, "distance"))
    is_training = units.isin(rng.permutation(np.unique(units))[: (units.nunique() + rng.integers(2)) // 2])
    plots, others = (folder / f"{kind}_{rng.integers(2**62)}.csv" for kind in ("plots", "others"))
    training = table[is_training]
    training.sample(min(len(training), MOST_TRAINING_ROWS), random_state=rng).to_csv(plots, index=False)
    table[~is_training].to_csv(others, index=False)
    return Draw([plots, "--target", target, *options], others, table[target][~is_training].to_numpy())


def scores(draws: list[Draw], tree: Path) -> pd.DataFrame:
    """A row for each draw. Release 0.2 is told the bound at zero, which today's infers."""
    with tempfile.TemporaryDirectory() as name:
        commands, outputs = [], []
        for number, draw in enumerate(draws):
            model, output = Path(name) / f"{number}.lvm", Path(name) / f"{number}{draw.mapped.suffix}"
            options = draw.fit if tree == ROOT else [*_without_radius(draw.fit), "--bounds", "0,"]
            commands += [["fit", *options, "-o", model], ["predict", draw.mapped, "-m", model, "-o", output]]
            outputs.append((model, output, draw.truth))
        done = subprocess.run(
            [sys.executable, "-c", RUNNER],
            input=json.dumps(commands, default=str),
            capture_output=True,
            text=True,
            cwd=tree,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        if done.returncode:
            sys.exit(done.stderr[-2000:])
        return pd.DataFrame([_score(*output) for output in outputs])


def _without_radius(options: list) -> list:
    return options[:-2] if options[-2:] == ["--radius", "auto"] else options


def _score(model: Path, output: Path, truth: np.ndarray) -> dict[str, float]:
    if output.suffix == ".csv":
        layers = pd.read_csv(output)[list(LAYERS)].to_numpy().T
    else:
        with rasterio.open(output) as file:
            layers = file.read().reshape(len(LAYERS), -1)
    (prediction, lower, upper, _, novelty), truth = layers[:, np.isfinite(truth)], truth[np.isfinite(truth)]
    outside = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return {
        "coverage": 100 * np.mean(outside == 0),
        "score": np.mean(upper - lower + 40 * outside),
        "stated": load_model(model).describe()["rmse"] / np.sqrt(np.mean((prediction - truth) ** 2)),
        "novel": 100 * np.mean(novelty > 1),
    }


def compare(title: str, cells: dict[str, Callable], seeds: range, old: Path) -> None:
    def geometric(values: pd.Series) -> float:
        return float(np.exp(np.log(values).mean()))

    def line(name: str, before: pd.DataFrame, now: pd.DataFrame) -> Iterator[str]:
        yield name
        for found in (before, now):
            yield from (f"{found.coverage.mean():.1f}", f"{geometric(found.stated):.2f}", f"{found.novel.mean():.1f}")
        yield f"{geometric(now.score / before.score):.3f}"

    results = {}
    with ThreadPoolExecutor() as both:
        for name, draw in cells.items():
            draws = [draw(np.random.default_rng([seed, *name.encode()])) for seed in seeds]
            results[name] = list(both.map(scores, [draws] * 2, (old, ROOT)))
    results["**Mean**"] = [pd.concat(parts, ignore_index=True) for parts in zip(*results.values(), strict=True)]
    columns = ["Coverage %", "Stated / true RMSE", "Novel %"]
    header = [title, f"0.2: {columns[0]}", *columns[1:], f"Now: {columns[0]}", *columns[1:], "Score / 0.2's"]
    print_table(header, (line(name, *found) for name, found in results.items()))


def trials(work: Path) -> dict[str, dict[str, Callable]]:
    ((forest,), _), (neon, _) = areas().values()
    sites = {"MLBS": neon[0], "OSBS": neon[1], "Forest": forest}
    places = {name: Area(site, work / name) for name, site in sites.items()}
    designs = {
        "Wax Lake": ("wax_lake_depth.csv", "depth", "transect", []),
        "Wheat": ("wheat_s2_lai.csv", "lai", "field", []),
        "PACE": ("pace_argo_chl.csv", "chlorophyll", "float", ["--transform", "log"]),
    }
    return {
        "clusters": {
            f"{name}, {count} clusters": partial(area.in_clusters, count)
            for name, area in places.items()
            for count in (30, 10, 5)
        },
        "random": {name: area.at_random for name, area in places.items()},
        "designs": {name: partial(from_half, *design, work) for name, design in designs.items()},
        "squares": {name: area.in_squares for name, area in places.items()},
        "radius": {name: area.at_points_with_radius for name, area in places.items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=("clusters", "random", "designs", "squares", "radius"))
    parser.add_argument("--draws", type=int, default=16)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        old, seeds = last_release(Path(name)), range(arguments.first_seed, arguments.first_seed + arguments.draws)
        for title, cells in trials(Path(name)).items():
            if title in (arguments.only or [title]):
                compare(title.capitalize(), cells, seeds, old)


if __name__ == "__main__":
    main()
