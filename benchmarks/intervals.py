"""Coverage and interval score beside peers, on the same random splits: python -m benchmarks.intervals"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from sklearn.model_selection import train_test_split

from benchmarks.datasets import Rows, eleven_tables
from benchmarks.reporting import print_table
from benchmarks.rivals import BASELINE, bounds, coverage_and_score, cv_plus, fitted, peers, score_lines, splitting


def one_split(rows: Rows, seed: int, with_peers: bool) -> dict[str, tuple[float, float]]:
    warnings.simplefilter("ignore")
    train, test = (rows[part] for part in train_test_split(np.arange(len(rows.y)), test_size=0.2, random_state=seed))
    if with_peers:
        intervals = peers(train, test.X, seed) | splitting(train, test.X, seed)
    else:
        intervals = {BASELINE: cv_plus(train, test.X, seed)}
    intervals |= {"lvraster, PLS": bounds(fitted(train, "pls"), test.X), "lvraster": bounds(fitted(train), test.X)}
    return {name: coverage_and_score(found, test.y) for name, found in intervals.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=20, help="three times as many for tables of under 100 rows")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help=f"leave out the peers, but for {BASELINE}")
    arguments, tables = parser.parse_args(), {}
    for name, rows in eleven_tables().items():
        seeds = arguments.first_seed + np.arange(arguments.splits * (3 if len(rows.y) < 100 else 1))
        splits = Parallel(n_jobs=-1)(delayed(one_split)(rows, seed, not arguments.quick) for seed in seeds.tolist())
        means = np.mean([list(split.values()) for split in splits], axis=0)
        tables[name] = means / [1, means[0, 1]]
    print(f"Coverage in %, and interval score relative to {BASELINE}, over {arguments.splits} splits.")
    print_table(["Table", *splits[0]], score_lines(tables))


if __name__ == "__main__":
    main()
