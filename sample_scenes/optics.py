"""Reflectance of simulated surfaces: a toy leaf in a toy canopy, over soil. Plausible, but not PROSAIL."""

import numpy as np


def _bumps(nm: np.ndarray, *features: tuple[float, float, float]) -> np.ndarray:
    """A sum of Gaussians, each given as (centre, width, height)."""
    return sum(height * np.exp(-0.5 * ((nm - centre) / width) ** 2) for centre, width, height in features)


def _water_absorption(nm: np.ndarray) -> np.ndarray:
    lines = _bumps(nm, (975, 35, 0.5), (1195, 50, 1.2), (1450, 58, 26), (1940, 65, 100), (2560, 190, 85))
    return lines + 6.5 / (1 + np.exp((1400 - nm) / 40)) + 14 / (1 + np.exp((1900 - nm) / 40))


def soil(nm: np.ndarray, brightness: np.ndarray, wetness: np.ndarray) -> np.ndarray:
    dry = 0.05 + 0.3 * (1 - np.exp((380 - nm) / 600)) - _bumps(nm, (900, 90, 0.012), (2205, 25, 0.035))
    return brightness[:, None] * dry * np.exp(-wetness[:, None] * (0.5 + 0.012 * _water_absorption(nm)))


def canopy(
    nm: np.ndarray, lma: np.ndarray, chlorophyll: np.ndarray, water: np.ndarray, lai: np.ndarray, ground: np.ndarray
) -> np.ndarray:
    """(pixels, bands), from leaf mass per area (g/m²), chlorophyll (µg/cm²), leaf water (cm) and leaf area index."""
    pigment = _bumps(nm, (430, 55, 0.1), (600, 50, 0.026), (672, 22, 0.075))
    dry_matter = 1.8 + _bumps(nm, (1210, 45, 1), (1720, 70, 7), (2110, 75, 16), (2310, 65, 28))
    absorption = np.column_stack([chlorophyll, water, lma * 1e-4]) @ [pigment, _water_absorption(nm), dry_matter]
    ratio = 0.75 * absorption + 0.06
    # Kubelka-Munk: the reflectance of an endless stack of leaves.
    dense = 0.72 / (1 + ratio + np.sqrt(ratio * (ratio + 2)))
    gaps = np.exp(-lai[:, None] * (0.95 - dense))
    return dense * (1 - gaps) + ground * gaps


def lake(nm: np.ndarray) -> np.ndarray:
    return 0.006 + _bumps(nm, (540, 90, 0.05))


def cloud(nm: np.ndarray) -> np.ndarray:
    return 0.62 * np.exp(-0.011 * _water_absorption(nm))


def sensor_noise(nm: np.ndarray) -> np.ndarray:
    """The standard deviation in each band, which soars where water vapour leaves no light."""
    return 0.0012 + _bumps(nm, (370, 30, 0.004), (1385, 20, 0.04), (1875, 35, 0.06), (2510, 45, 0.008))
