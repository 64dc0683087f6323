"""Time and peak memory of whole mapping processes, which take turns: python -m benchmarks.speed

The scenes are simulated, need 4 GB in the work folder, and are kept there for the next run. Linux or macOS.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import lvraster
from benchmarks.reporting import machine, print_table
from lvraster import LVIntervalRegressor, load_model, open_scene, predict_scene
from lvraster.evaluation.importance import band_weights
from lvraster.latent.regression import Regression
from sample_scenes import products
from sample_scenes.landscape import field_table, simulate

LINE = (2400, 600)
COMPONENTS = 15
# A child's peak memory starts at its parent's, so a small process in between starts each job.
LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
job = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(job.pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6)
sys.exit(status != 0)
"""


def make_scenes(work: Path) -> None:
    """The flight lines have no fill, so that every tool does the work of every pixel."""
    for name, shape in (("line", LINE), ("tenth", (LINE[0] // 10, LINE[1])), ("speck", (2, 8))):
        if not (work / f"{name}.hdr").exists():
            products.write_aviris(simulate(*shape, seed=1, edges="none"), work / name)
    if not (work / "prisma.he5").exists():
        products.write_prisma(simulate(1210, 1219, seed=1, edges="tilted"), work / "part.he5").rename(
            work / "prisma.he5"
        )


def make_models(work: Path) -> None:
    def fit(name: str, nm: np.ndarray, method: str = "pls", seed: int = 0) -> None:
        X, y = field_table(500, nm, seed)
        estimator = LVIntervalRegressor(method, n_components=COMPONENTS, kernel="rbf").fit(X, y, wavelengths=nm)
        estimator.save(work / f"{name}.lvm", overwrite=True)

    good = products.AVIRIS_NM[products.AVIRIS_GOOD]
    for seed in range(5):
        fit(f"pls{seed}", good, seed=seed)
    fit("kpls", good, "kpls")
    fit("shifted", good + 2)
    nm = open_scene(work / "prisma.he5").wavelength.values
    fit("prisma", nm[(np.abs(nm - 1390) > 55) & (np.abs(nm - 1875) > 85)])
    regression: Regression = load_model(work / "pls0.lvm").regression
    weights = np.zeros(products.AVIRIS_NM.size, "f4")
    weights[products.AVIRIS_GOOD] = band_weights(regression) / regression.scale
    intercept = regression.intercept - weights[products.AVIRIS_GOOD] @ regression.mean
    np.savez(work / "weights.npz", weights=weights, intercept=np.float32(intercept))


def commands(work: Path) -> dict[str, list]:
    def ours(scene: str, *models: str, output: str = "map.tif", extra: tuple = ()) -> list:
        flags = [part for model in models for part in ("-m", work / f"{model}.lvm")]
        return ["lvraster", "predict", work / scene, *flags, "-o", work / output, "--overwrite", *extra]

    def peer(name: str) -> list:
        return ["benchmarks.peers", name, work / "line", work / "weights.npz", work / name]

    return {
        "plain read": peer("plain_read"),
        "HyTools, threads": peer("hytools"),
        "HyTools, iterator": peer("hytools_iterator"),
        "sklearn-raster": peer("sklearn_raster"),
        "PLS": ours("line", "pls0"),
        "PLS, a tenth of the line": ours("tenth", "pls0"),
        "PLS, resampled": ours("line", "shifted"),
        "PLS, five models": ours("line", *(f"pls{seed}" for seed in range(5)), output="five"),
        "PLS, compressed": ours("line", "pls0", extra=("--compress",)),
        "PLS, NetCDF": ours("line", "pls0", output="map.nc"),
        "PLS, PRISMA": ours("prisma.he5", "prisma"),
        "K-PLS": ours("line", "kpls"),
        "start-up (16 pixels)": ours("speck", "kpls"),
    }


def measure(command: list) -> list[float]:
    done = subprocess.run(
        [sys.executable, "-c", LAUNCHER, sys.executable, "-m", *command], capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stderr}")
    return [float(value) for value in done.stdout.split()]


def multiply_rate() -> float:
    """The machine's best float32 rate on all cores, in floating-point operations a second."""
    matrix = np.random.default_rng(0).random((3000, 3000), "f4")
    times = []
    for _ in range(4):
        start = time.perf_counter()
        matrix @ matrix[::-1].copy()
        times.append(time.perf_counter() - start)
    return 2 * 3000**3 / min(times)


def float32_error(work: Path, name: str) -> float:
    """The largest difference from float64 in the tenth-size line, as a share of the pixel's half-width."""
    model, cube = load_model(work / f"{name}.lvm"), open_scene(work / "tenth")
    quick, exact = (predict_scene(model, values).compute() for values in (cube, cube.astype(float)))
    return max(
        float((abs(quick[layer] - exact[layer]) / exact.half_width).max()) for layer in ("prediction", "lower", "upper")
    )


def peer_error(work: Path) -> float:
    """A check that the peers did the same job: their largest difference from our prediction."""
    import rasterio

    ours = predict_scene(load_model(work / "pls0.lvm"), open_scene(work / "line")).prediction.values
    errors = []
    for name in ("hytools", "hytools_iterator", "sklearn_raster"):
        with rasterio.open(work / name) as theirs:
            errors.append(np.abs(theirs.read(1) - ours).max())
    return max(errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir()) / "lvraster-benchmark")
    parser.add_argument("--rounds", type=int, default=9)
    arguments = parser.parse_args()
    work = arguments.work.absolute()
    work.mkdir(parents=True, exist_ok=True)
    # As pip would have done on installing, and has done for the peers.
    compileall.compile_dir(Path(lvraster.__file__).parent, quiet=1)
    warnings.simplefilter("ignore", lvraster.LVRasterWarning)
    make_scenes(work)
    make_models(work)
    jobs, rates = commands(work), []
    runs: dict[str, list] = {name: [] for name in jobs}
    for _ in range(arguments.rounds + 1):
        rates.append(multiply_rate())
        for name, command in jobs.items():
            os.sync()
            runs[name].append(measure(command))
    # The first round only fills the page cache.
    seconds = {name: np.median([run[0] for run in found[1:]]) for name, found in runs.items()}
    print(machine())
    print_table(
        ["Job", "Median s", "Range s", "Peak MB"],
        [
            (
                name,
                f"{seconds[name]:.2f}",
                f"{min(found[1:])[0]:.2f}-{max(found[1:])[0]:.2f}",
                f"{max(m for _, m in found):.0f}",
            )
            for name, found in runs.items()
        ],
    )
    pls, rate = seconds["PLS"], np.median(rates)
    bands, kernel_seconds = products.AVIRIS_GOOD.sum(), seconds["K-PLS"] - seconds["start-up (16 pixels)"]
    kernel_products = {
        "the kernel's product alone": 500 * bands,
        "with the products for scores and Q": 500 * bands + COMPONENTS * (500 + bands),
    }
    ratios = [
        ("HyTools, threads / PLS", f"{seconds['HyTools, threads'] / pls:.2f}"),
        ("HyTools, iterator / PLS", f"{seconds['HyTools, iterator'] / pls:.2f}"),
        ("sklearn-raster / PLS", f"{seconds['sklearn-raster'] / pls:.2f}"),
        ("resampled / PLS", f"{seconds['PLS, resampled'] / pls:.2f}"),
        ("five models / one", f"{seconds['PLS, five models'] / pls:.2f}"),
        ("line / a tenth of it", f"{pls / seconds['PLS, a tenth of the line']:.2f}"),
        *(
            (
                f"K-PLS / matrix-multiply rate of {rate / 1e9:.0f} GFLOP/s, {name}",
                f"{2 * np.prod(LINE) * count / kernel_seconds / rate:.1%}",
            )
            for name, count in kernel_products.items()
        ),
        *(
            (f"float32 error / half-width, {label}", f"{float32_error(work, name):.4%}")
            for label, name in (("PLS", "pls0"), ("resampled", "shifted"), ("K-PLS", "kpls"))
        ),
        ("peers' largest difference from our prediction, g/m²", f"{peer_error(work):.1g}"),
    ]
    print_table(["Ratio", "Measured"], ratios)


if __name__ == "__main__":
    main()
