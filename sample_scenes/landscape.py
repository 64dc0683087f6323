"""A simulated landscape of fields, forest, a lake and a cloud, with known leaf mass per area."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, zoom
from scipy.spatial import KDTree

from sample_scenes import optics


@dataclass(frozen=True)
class Landscape:
    """Each field is (rows, columns). `lma` is NaN where no canopy is seen."""

    lma: np.ndarray
    seen_lma: np.ndarray
    chlorophyll: np.ndarray
    leaf_water: np.ndarray
    lai: np.ndarray
    soil_brightness: np.ndarray
    soil_wetness: np.ndarray
    shade: np.ndarray
    lake: np.ndarray
    cloud: np.ndarray
    swath: np.ndarray
    seed: int

    def reflectance(self, nm: np.ndarray, rows: slice = slice(None), noise: float = 1.0) -> np.ndarray:
        """(rows, columns, bands), NaN outside the swath."""

        def at(field: np.ndarray) -> np.ndarray:
            return field[rows].ravel()

        ground = optics.soil(nm, at(self.soil_brightness), at(self.soil_wetness))
        spectra = optics.canopy(nm, at(self.seen_lma), at(self.chlorophyll), at(self.leaf_water), at(self.lai), ground)
        spectra[at(self.lake)] = optics.lake(nm)
        spectra *= at(self.shade)[:, None]
        spectra += at(self.cloud)[:, None] * (optics.cloud(nm) - spectra)
        rng = np.random.default_rng([self.seed, rows.start or 0])
        spectra += noise * optics.sensor_noise(nm) * rng.standard_normal(spectra.shape, np.float32)
        spectra[~at(self.swath)] = np.nan
        return spectra.reshape(*self.swath[rows].shape, nm.size)

    def plots(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns of random pixels with a canopy."""
        chosen = np.random.default_rng(self.seed).choice(np.flatnonzero(np.isfinite(self.lma)), count, replace=False)
        return np.divmod(chosen, self.lma.shape[1])


def simulate(rows: int, columns: int, seed: int = 0, *, edges: str = "wavy") -> Landscape:
    """`edges` is "wavy" for a flight line, "tilted" for a satellite's swath on a map grid, or "none"."""
    rng = np.random.default_rng(seed)
    y, x = np.meshgrid(np.linspace(0, 1, rows), np.linspace(0, 1, columns), indexing="ij")

    def smooth(size: int) -> np.ndarray:
        coarse = gaussian_filter(rng.standard_normal((rows // size + 3, columns // size + 3)), 0.8)
        field = zoom(coarse, size, order=2)[:rows, :columns]
        return (field - field.mean()) / field.std()

    def blob(row: float, column: float, radius: float) -> np.ndarray:
        return np.hypot((y - row) * rows, (x - column) * columns) / (radius * min(rows, columns))

    farms = rng.random((max(rows * columns // 110, 4), 2)) * (rows, columns)
    field = KDTree(farms).query(np.stack([y * rows, x * columns], axis=-1), p=np.inf)[1]

    def by_field(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, len(farms))[field]

    forest = smooth(9) + 3 * (x - 0.5) > 0.55
    lma = np.where(forest, 135 + 20 * smooth(4), by_field(35, 90) + 3 * smooth(3)).clip(25)
    lai = np.where(forest, 4.5 + 0.5 * smooth(3), by_field(0.7, 4.5) * (1 + 0.08 * smooth(3))).clip(0.4)
    lake = blob(0.72, 0.36, 0.13) + 0.2 * smooth(5) < 1
    ragged = 0.15 * smooth(3)
    cloud, shadow = (np.clip(3 * (1.1 - blob(*at, 0.09) + ragged), 0, 1) for at in ((0.27, 0.58), (0.19, 0.5)))
    swath = {
        "none": np.ones_like(lake),
        "wavy": np.abs(x - 0.5 + 0.04 * np.sin(9 * y) + 0.015 * np.sin(31 * y)) < 0.44,
        "tilted": (np.abs(x - 0.5 + 0.16 * (y - 0.5)) < 0.43) & (np.abs(y - 0.5 - 0.16 * (x - 0.5)) < 0.43),
    }[edges]
    # The sensor sees other leaves than those that are weighed: more so in mixed forest and sparse crops.
    mismatch = np.where(forest, 0.09, 0.02 + 0.07 * np.exp(-lai)) * rng.standard_normal(lma.shape)
    return Landscape(
        lma=np.where(swath & ~lake & (cloud == 0), lma * np.exp(mismatch), np.nan),
        seen_lma=lma,
        chlorophyll=np.where(forest, 58, by_field(22, 55)) + 2 * smooth(3),
        leaf_water=np.where(forest, 0.017, by_field(0.008, 0.02)) * (1 + 0.08 * smooth(4)),
        lai=lai,
        soil_brightness=by_field(0.75, 1.2),
        soil_wetness=np.clip(0.4 + 0.2 * smooth(8), 0, 1),
        shade=np.where(forest, 0.74 + 0.06 * rng.standard_normal(lma.shape), 1) * (1 - 0.55 * shadow),
        lake=lake,
        cloud=cloud,
        swath=swath,
        seed=seed,
    )


def field_table(count: int, nm: np.ndarray, seed: int = 0, noise: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """(count, bands) canopy spectra and their leaf mass per area."""
    side = max(int(np.sqrt(1.3 * count)) + 1, 48)
    land = simulate(side, side, seed, edges="none")
    plots = land.plots(count)
    return land.reflectance(nm, noise=noise)[plots], land.lma[plots]
