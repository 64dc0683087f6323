"""Each site of six tables left out in turn, with and without local plots: python -m benchmarks.sites"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
from joblib import Parallel, delayed
from sklearn.model_selection import train_test_split

from benchmarks.datasets import Rows, reference_folder, site_tables, table
from benchmarks.reporting import print_table
from benchmarks.rivals import BASELINE, bounds, coverage_and_score, cv_plus, fitted, peers, score_lines
from lvraster import Model, evaluate, import_model

DRAWS = 40
PLOTS = (3, 5, 10, 20)
Scores = dict[str, tuple[float, float]]


def with_local_plots(model: Model, site: Rows, move: str, count: int) -> tuple[float, float]:
    """The mean over draws of plots, on the site's other rows."""
    draws = (np.split(np.random.default_rng(seed).permutation(len(site.y)), [count]) for seed in range(DRAWS))
    moved = ((getattr(model, move)(site.X[plots], site.y[plots]), site[others]) for plots, others in draws)
    return tuple(np.mean([coverage_and_score(bounds(local, rest.X), rest.y) for local, rest in moved], axis=0))


def one_site(rows: Rows, name: str, with_peers: bool) -> tuple[Scores, Scores]:
    warnings.simplefilter("ignore")
    train, site = rows[rows.sites != name], rows[rows.sites == name]
    model = fitted(train)
    intervals = peers(train, site.X, 0) if with_peers else {BASELINE: cv_plus(train, site.X, 0)}
    intervals |= {
        "lvraster, PLS": bounds(fitted(train, "pls"), site.X),
        "lvraster": bounds(model, site.X),
        "`--site`": bounds(fitted(train, sites=train.sites), site.X),
    }
    local = {f"`adapt`, {count}": with_local_plots(model, site, "adapted", count) for count in PLOTS}
    local["`calibrate`, 20"] = with_local_plots(model, site, "recalibrated", 20)
    return {name: coverage_and_score(found, site.y) for name, found in intervals.items()}, local


def without_a_shift(rows: Rows, seed: int) -> tuple[float, float]:
    """Coverage after adapting on ten rows like the training ones, and the score over the unadapted model's."""
    warnings.simplefilter("ignore")
    train, test = (rows[part] for part in train_test_split(np.arange(len(rows.y)), test_size=0.5, random_state=seed))
    model = fitted(train)
    coverage, score = with_local_plots(model, test, "adapted", 10)
    return coverage, score / coverage_and_score(bounds(model, test.X), test.y)[1]


def published_leaf_model() -> None:
    model = import_model(next(reference_folder().glob("models/sqrt_LMA*.csv")), target_transform="sqrt")
    leaves = table("tables/ely_plsr_data.csv", "LMA_g_m2")
    X, y = leaves.X / 100, leaves.y
    lines = [["As published", "–", f"{evaluate(model, X, y).rmse:.1f}"]]
    for count in PLOTS:
        draws = (np.split(np.random.default_rng(seed).permutation(len(y)), [count]) for seed in range(5 * DRAWS))
        results = [evaluate(model.adapted(X[plots], y[plots]), X[others], y[others]) for plots, others in draws]
        means = np.mean([(100 * result.coverage, result.rmse) for result in results], axis=0)
        lines.append([f"Adapted on {count}", *(f"{mean:.1f}" for mean in means)])
    print_table(["A published leaf model on the Ely leaves", "Coverage %", "RMSE, g/m²"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help=f"leave out the peers, but for {BASELINE}")
    with_peers, found, unshifted = not parser.parse_args().quick, defaultdict(dict), {}
    for name, rows in site_tables().items():
        sites = Parallel(n_jobs=-1)(delayed(one_site)(rows, site, with_peers) for site in np.unique(rows.sites))
        baselines = np.array([scores[BASELINE][1] for scores, _ in sites])[:, None]
        for part in (0, 1):
            coverage, score = np.array([list(site[part].values()) for site in sites]).transpose(2, 0, 1)
            found[part][name] = np.column_stack([coverage.mean(axis=0), np.exp(np.log(score / baselines).mean(axis=0))])
        unshifted[name] = np.mean(Parallel(n_jobs=-1)(delayed(without_a_shift)(rows, s) for s in range(2)), axis=0)[
            None
        ]
    print(f"Coverage in %, and interval score relative to {BASELINE}: means over sites, the score's geometric.")
    for part, title in enumerate(("No local plots", f"Local plots, {DRAWS} draws")):
        print_table([title, *sites[0][part]], score_lines(found[part]))
    print_table(["No shift", "`adapt`, 10, over the model as it was"], score_lines(unshifted))
    warnings.simplefilter("ignore")
    published_leaf_model()


if __name__ == "__main__":
    main()
