"""How reliable the chance of exceeding a limit is over whole maps: python -m benchmarks.chances

On public data whose truth is known at every pixel. The limits are each area's median, upper quartile and ninth decile.
"""

import argparse
import warnings

import numpy as np
from scipy.stats import gmean, norm

from benchmarks.reporting import machine, print_table
from benchmarks.zones import Site, areas, draw_plots
from lvraster import LVIntervalRegressor, LVRasterWarning

PLOTS, BINS, QUANTILES = 150, 5, (0.5, 0.75, 0.9)


def one_draw(site: Site, design: str, rng: np.random.Generator) -> np.ndarray:
    """(ours, a Gaussian's, and the truth; limits; pixels). The Gaussian has the interval's unclipped reach."""
    X, y = site.spectra.reshape(-1, site.spectra.shape[-1]), site.truth.ravel()
    plots = rng.permutation(draw_plots(design, [site], rng))[:PLOTS]
    places = {"coordinates": site.points[plots], "crs": site.crs, "map_area": site.points}
    estimator = LVIntervalRegressor().fit(X[plots], y[plots], **places)
    is_scored = np.isfinite(y)
    is_scored[plots] = False
    model, limits = estimator.model_, np.nanquantile(y, QUANTILES)[:, None]
    result = model.predict_interval(X[is_scored])
    deviation = np.maximum(result.upper - result.prediction, result.prediction - result.lower) / norm.ppf(0.975)
    ours = [model.probability_above(X[is_scored], limit) for limit in limits.ravel()]
    return np.array([ours, norm.sf(limits, result.prediction, deviation), y[is_scored] > limits])


def worst_bin(chance: np.ndarray, happened: np.ndarray) -> float:
    """The largest gap between the mean chance and the observed share, over bins of equal width."""
    bins = np.minimum(chance * BINS, BINS - 1).astype(int).ravel()
    return float(np.max(np.abs(np.bincount(bins, (chance - happened).ravel())) / np.maximum(np.bincount(bins), 1)))


def score(ours: np.ndarray, gaussian: np.ndarray, truth: np.ndarray) -> tuple[float, ...]:
    brier = np.mean(np.square(ours - truth)) / np.mean(np.square(gaussian - truth))
    return worst_bin(ours, truth), worst_bin(gaussian, truth), brier


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=16)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", LVRasterWarning)
    ((forest,), _), (neon, _) = areas().values()
    seeds, rows = range(arguments.first_seed, arguments.first_seed + arguments.draws), []
    for design in ("random", "clusters"):
        sites = {"MLBS": neon[0], "OSBS": neon[1], "Forest": forest}
        found = {
            name: np.concatenate([one_draw(site, design, np.random.default_rng(seed)) for seed in seeds], axis=2)
            for name, site in sites.items()
        }
        scores = {name: score(*draws) for name, draws in found.items()}
        scores["**all**"] = (
            *score(*np.concatenate([*found.values()], axis=2))[:2],
            gmean([s[2] for s in scores.values()]),
        )
        rows += [[f"{design.capitalize()}, {name}", *(f"{value:.3f}" for value in row)] for name, row in scores.items()]
    print(machine())
    print_table(["Plots", "Worst bin", "A Gaussian's", "Brier score / a Gaussian's"], rows)


if __name__ == "__main__":
    main()
