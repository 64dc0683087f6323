"""Time and peak memory of whole processes, which take turns with peers and release 0.2: python -m benchmarks.speed

Run it in a git clone, on Linux or macOS. The scenes are simulated, need 35 GB in the work folder, and are kept there.
"""

import argparse
import compileall
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio

from benchmarks import peers, scenes
from benchmarks.reporting import machine, print_table
from lvraster import LVRasterWarning, band_coefficients, load_model, open_scene, predict_scene
from lvraster.loops.library import kind_in_use
from sample_scenes.landscape import field_table
from sample_scenes.products import AVIRIS_GOOD, AVIRIS_NM

ROOT, LAST_RELEASE = Path(__file__).parents[1], "bd87319"
SHAPES = {"tenth": (240, 600), "line": (2400, 600), "long": (10_000, 600), "speck": (2, 8)}
FORMS = {
    "BIL": (scenes.write_bil, ""),
    "BIL with fill": (scenes.write_bil_with_fill, ""),
    "BIP": (scenes.write_bip, ""),
    "BSQ": (scenes.write_bsq, ""),
    "PRISMA": (scenes.write_prisma, ".he5"),
    "NetCDF": (scenes.write_netcdf, ".nc"),
    "NEON": (scenes.write_neon_ordinary, ".h5"),
    "NEON by band": (scenes.write_neon, ".h5"),
    "GeoTIFF": (scenes.write_geotiff, ".tif"),
    "GeoTIFF int16": (partial(scenes.write_geotiff, dtype="int16"), ".tif"),
}
# A child's peak memory starts at its parent's, so a small process in between starts each job.
LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
job = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(job.pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6)
sys.exit(status != 0)
"""
OLD = ", release 0.2"
RATIOS = (
    ("HyTools, threads", "Default"),
    ("HyTools, iterator", "Default"),
    ("HyTools, threads", "PLS"),
    ("sklearn-raster", "PLS"),
    ("HyTools, threads, 10 GB", "PLS, 10 GB"),
    ("500 members, HyTools, threads", "500 members"),
    ("Default, one limit", "Default"),
    ("PLS, one limit", "PLS"),
)


@dataclass(frozen=True)
class Job:
    """A module and its arguments, run from `folder`, whose lvraster it therefore imports."""

    command: list
    folder: Path = ROOT

    def measure(self) -> list[float]:
        launch = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", *map(str, self.command)]
        done = subprocess.run(launch, capture_output=True, text=True, cwd=self.folder)
        if done.returncode:
            sys.exit(f"{self.command} failed:\n{done.stderr}")
        return [float(value) for value in done.stdout.split()]

    def measure_cached(self) -> list[float]:
        """A system may drop a file from its cache within minutes, so each turn's scene is read just before."""
        peers.plain_read(self.command[2])
        return self.measure()


def last_release(folder: Path) -> Path:
    """A tree of release 0.2, with its own compiled loops."""
    tree = folder / LAST_RELEASE
    if not tree.exists():
        archive = subprocess.run(["git", "archive", LAST_RELEASE], capture_output=True, check=True, cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder / "source", filter="data")
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", tree, folder / "source"]
        subprocess.run(install, check=True, capture_output=True)
    return tree


class Workshop:
    """Makes scenes and models as jobs need them. Each release fits its own models, on the same rows."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.old = folder, last_release(folder)
        self.uncompiled = folder / "uncompiled"
        shutil.rmtree(self.uncompiled, ignore_errors=True)
        shutil.copytree(ROOT / "lvraster", self.uncompiled / "lvraster", ignore=shutil.ignore_patterns("*.so"))
        # As pip would have done on installing, and has done for the peers.
        for tree in (ROOT, self.old, self.uncompiled):
            compileall.compile_dir(tree / "lvraster", quiet=1)
        self._fitted: set[Path] = set()

    def scene(self, form: str = "BIL", size: str = "line") -> Path:
        write, suffix = FORMS[form]
        path = self.folder / f"{form.replace(' ', '_')}_{size}{suffix}"
        if not (done := path.with_suffix(".done")).exists():
            write(path, SHAPES[size])
            done.touch()
        return path

    def model(self, name: str, tree: Path = ROOT) -> Path:
        path, nm = self.folder / f"{name}_{'old' if tree == self.old else 'new'}.lvm", AVIRIS_NM[AVIRIS_GOOD]
        if path in self._fitted:
            return path
        if name == "prisma":
            nm = open_scene(self.scene("PRISMA", "tenth")).wavelength.values
            nm = nm[(np.abs(nm - 1390) > 55) & (np.abs(nm - 1875) > 85)]
        nm = nm + 2 * (name == "shifted")
        X, y = field_table(500, nm, seed=int(name[-1]) if name[-1].isdigit() else 0)
        pd.DataFrame(X, columns=nm).assign(lma=y).to_csv(self.folder / "rows.csv", index=False)
        method = ["--method", "kpls", "--kernel", "rbf"] if name == "kpls" else ["--method", "pls"]
        options = [] if name == "default" else [*method, "--components", 15]
        Job(
            ["lvraster", "fit", self.folder / "rows.csv", "--target", "lma", *options, "-o", path, "--overwrite"], tree
        ).measure()
        self._fitted.add(path)
        return path

    def ours(self, *models: str, form: str = "BIL", size: str = "line", old: bool = False) -> Job:
        tree, output = self.old if old else ROOT, self.folder / ("maps" if len(models) > 1 else "map.tif")
        paths = [self.ensemble(tree) if name == "ensemble" else self.model(name, tree) for name in models]
        flags = [part for path in paths for part in ("-m", path)]
        return Job(["lvraster", "predict", self.scene(form, size), *flags, "-o", output, "--overwrite"], tree)

    def peer(self, name: str, size: str = "line") -> Job:
        weights = self.ensemble().with_suffix(".json") if "ensemble" in name else self.weights()
        return Job(["benchmarks.peers", name, self.scene(size=size), weights, self.folder / f"{name}_{size}"])

    def weights(self) -> Path:
        intercept, *coefficients = band_coefficients(load_model(self.model("pls"))).coefficient
        weights = np.zeros(AVIRIS_NM.size, "f4")
        weights[AVIRIS_GOOD] = coefficients
        np.savez(self.folder / "weights.npz", weights=weights, intercept=np.float32(intercept))
        return self.folder / "weights.npz"

    def ensemble(self, tree: Path = ROOT) -> Path:
        """Shaped like SISTER's model of leaf mass, on bands that the line has, so that nobody resamples."""
        path, nm, rng = self.folder / "ensemble.json", AVIRIS_NM[AVIRIS_GOOD][-176:-24:2], np.random.default_rng(0)
        members = {
            "coefficients": rng.normal(0, 50, (500, nm.size)).tolist(),
            "intercepts": rng.normal(90, 5, 500).tolist(),
        }
        document = {
            "wavelengths": nm.tolist(),
            "model": {"transform": ["mean"], **members},
            "model_diagnostics": {"rmse": 30},
        }
        path.write_text(json.dumps(document))
        model = path.with_suffix(".lvm" if tree == ROOT else ".old.lvm")
        Job(["lvraster", "import", path, "-o", model, "--overwrite"], tree).measure()
        return model

    def extraction(self, old: bool = False) -> Job:
        polygons = scenes.write_polygons(self.folder / "polygons.geojson", SHAPES["line"])
        command = [
            "lvraster",
            "extract",
            self.scene(),
            "--reference",
            polygons,
            "-o",
            self.folder / "plots.csv",
            "--overwrite",
        ]
        return Job(command, self.old if old else ROOT)


def heats(shop: Workshop) -> list[dict[str, Job]]:
    """Jobs that take turns."""

    def both(name: str, *models: str, **scene: str) -> dict[str, Job]:
        return {name: shop.ours(*models, **scene), name + OLD: shop.ours(*models, **scene, old=True)}

    forms = [both(f"PLS, {form}", "prisma" if form == "PRISMA" else "pls", form=form) for form in list(FORMS)[1:]]
    return [
        {
            **both("Default", "default"),
            "HyTools, threads": shop.peer("hytools"),
            "HyTools, iterator": shop.peer("hytools_iterator"),
            "Default, one limit": Job([*shop.ours("default").command, "--above", 100]),
            "Default, 5 × 5 window": Job([*shop.ours("default").command, "--window", 25]),
            "Default, NumPy alone": replace(shop.ours("default"), folder=shop.uncompiled),
            **both("PLS", "pls"),
            "PLS, one limit": Job([*shop.ours("pls").command, "--above", 100]),
            "sklearn-raster": shop.peer("sklearn_raster"),
            **both("PLS, resampled", "shifted"),
            **both("PLS, five models", "pls", "pls1", "pls2", "pls3", "pls4"),
            **both("K-PLS", "kpls"),
            **both("500 members", "ensemble"),
            "500 members, HyTools, threads": shop.peer("hytools_ensemble"),
            "Plain read": shop.peer("plain_read"),
            **both("Start-up (16 pixels)", "pls", size="speck"),
        },
        {"PLS, 10 GB": shop.ours("pls", size="long"), "HyTools, threads, 10 GB": shop.peer("hytools", "long")},
        *forms,
    ]


def float32_error(shop: Workshop, name: str) -> float:
    """The largest difference from float64 in a tenth of the line, as a share of the pixel's half-width."""
    model, cube = load_model(shop.model(name)), open_scene(shop.scene(size="tenth"))
    quick, exact = (predict_scene(model, values).compute() for values in (cube, cube.astype(float)))
    return max(float((abs(quick[layer] - exact[layer]) / exact.half_width).max()) for layer in ("lower", "upper"))


def peer_error(shop: Workshop, model: Path, *names: str) -> float:
    """A check that the peers did the same job: their largest difference from our prediction, where it is unclipped."""
    ours, errors = predict_scene(load_model(model), open_scene(shop.scene())).prediction.values, []
    for name in names:
        with rasterio.open(shop.folder / f"{name}_line") as theirs:
            errors.append(np.abs(theirs.read(1) - ours)[ours != 0].max())
    return max(errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir()) / "lvraster-benchmark")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", LVRasterWarning)
    shop, runs = Workshop(arguments.work.absolute()), {}
    for jobs in heats(shop):
        os.sync()
        rounds = np.array([[job.measure_cached() for job in jobs.values()] for _ in range(arguments.rounds)])
        runs |= dict(zip(jobs, rounds.transpose(1, 2, 0), strict=True))
    print(f"{machine()}; loops {kind_in_use()}")
    for name, tree in (("Default", ROOT), ("Default, release 0.2", shop.old)):
        facts = load_model(shop.model("default", tree)).describe()
        print(f"{name}: {facts['regression']}")
    lines = [
        (name, f"{np.median(times):.2f}", f"{min(times):.2f}-{max(times):.2f}", f"{max(peaks):.0f}")
        for name, (times, peaks) in runs.items()
    ]
    print_table(["Job", "Median s", "Range s", "Peak MB"], lines)
    pairs = [*RATIOS, *((name + OLD, name) for name in runs if name + OLD in runs)]
    ratios = [(f"{slow} / {quick}", f"{np.median(runs[slow][0] / runs[quick][0]):.2f}") for slow, quick in pairs]
    errors = [
        (f"float32 error / half-width, {name}", f"{float32_error(shop, name):.2%}")
        for name in ("default", "pls", "kpls")
    ]
    differences = (
        peer_error(shop, shop.model("pls"), "hytools", "hytools_iterator", "sklearn_raster"),
        peer_error(shop, shop.ensemble(), "hytools_ensemble"),
    )
    print_table(
        ["Ratio", "Measured"], [*ratios, *errors, ("Peers' largest difference, g/m²", f"{max(differences):.1g}")]
    )
    extractions = {"Now": shop.extraction(), "Release 0.2": shop.extraction(old=True)}
    lines = [(name, *(f"{value:.0f}" for value in job.measure())) for name, job in extractions.items()]
    print_table(["Extracting 20,000 polygons", "Seconds", "Peak MB"], lines)


if __name__ == "__main__":
    main()
