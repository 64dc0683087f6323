"""Folds whose held-out plots lie as far from the other plots as a map's pixels do.

This follows nearest-neighbour distance matching (Milà et al. 2022; Linnenbrink et al. 2024).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial import KDTree

from lvraster.fitting.folds import FEWEST_TRAINING_GROUPS, FOLDS, draw_folds
from lvraster.fitting.training_rows import TrainingRows

_FEW_CLUSTERS = 10
_MOST_CLUSTERS, _MOST_LINKED = 500, 2000
# Fewer clusters tell less, so they must match the map this much better to win.
_BETTER = 0.9
_TOO_FAR, _SHARES = 1 / 3, (np.arange(100) + 0.5) / 100
# On a log scale, how much farther the map must lie than random folds do, beyond what chance explains.
_CLEARLY_FARTHER = 0.2
# No fold may take more than this share of the plots away from a fit.
_LARGEST_FOLD = 0.75
# Beyond this many times the folds' distance, they cannot stand for the map.
_OUT_OF_REACH = 5
# Sites that lie this many times as far apart as the plots within them are the clusters already.
_SITES_APART = 5


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the rows and a sample of the map's `pixels` lie, as points between which distances are in `unit`.

    `area` is what to call the map. `outline` is as in `Folds`.
    """

    rows: np.ndarray
    pixels: np.ndarray
    area: str
    unit: str
    outline: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Layout":
        return replace(self, rows=self.rows[rows])


def choose_folds(layout: Layout | None, rows: TrainingRows, block_size: float | None) -> tuple[np.ndarray | None, str]:
    """Each row's cluster, or None where the rows' own groups and sites suit the map, and why, in a sentence."""
    plain = "Folds are random" if rows.sites is None else "Folds hold out whole sites"
    if block_size:
        return None, f"Folds hold out blocks of {block_size:g} m, as was asked."
    if block_size == 0:
        return None, f"{plain}, as was asked."
    if layout is None:
        advice = "; if they lie in clusters, a map's errors may be larger" * (rows.sites is None)
        return None, f"{plain}, since the plots have no positions{advice}."
    if not np.ptp(layout.rows, axis=0).any():
        return None, f"{plain}, since the plots all have one position."
    # A generator of its own leaves the random folds as they would be without positions.
    points, groups, rng = layout.rows, np.unique(rows.groups, return_inverse=True)[1], np.random.default_rng(0)

    def apart_under(labels: np.ndarray) -> np.ndarray:
        apart = np.empty(len(points))
        for fold in draw_folds(labels, FOLDS, rng):
            apart[fold] = KDTree(points[~fold]).query(points[fold])[0]
        return apart

    at_random, to_map = apart_under(groups), KDTree(points).query(layout.pixels)[0]
    if rows.sites is not None and (between := np.median(apart_under(rows.sites))) > _SITES_APART * np.median(at_random):
        return None, f"{plain}, whose plots lie {_length(between, layout.unit)} from the others."
    # For a map far beyond the plots, the farthest folds that there are come nearest.
    wanted = np.minimum(to_map, np.linalg.norm(np.ptp(points, axis=0)))

    def logs(distances: np.ndarray) -> np.ndarray:
        # Distances far below the map's are all much the same to it.
        return np.log(distances + np.median(wanted) / 10 + 1e-30)

    best, apart, chance = None, at_random, 2 * logs(wanted).std() / np.sqrt(groups.max() + 1)
    is_farther = logs(wanted).mean() - logs(at_random).mean() > _CLEARLY_FARTHER + chance
    for clusters in _ever_fewer_clusters(points, groups) if is_farther else ():
        tried = apart_under(clusters)
        if _mismatch(logs(tried), logs(wanted)) < _BETTER * _mismatch(logs(apart), logs(wanted)):
            best, apart = clusters, tried
    count = 0 if best is None else np.unique(best).size
    return best, _reason(layout, plain, count, *(float(np.median(d)) for d in (at_random, apart, to_map)))


def _mismatch(held_out: np.ndarray, wanted: np.ndarray) -> float:
    """Wasserstein's distance, but lenient where held-out plots lie too far: errors soon stop growing with distance."""
    short = np.quantile(wanted, _SHARES) - np.quantile(held_out, _SHARES)
    return float(np.maximum(short, -_TOO_FAR * short).mean())


def _ever_fewer_clusters(points: np.ndarray, groups: np.ndarray) -> list[np.ndarray]:
    """Cuts of Ward's tree over the groups' centres, each as a code for every row."""
    centres = np.column_stack([np.bincount(groups, axis) / np.bincount(groups) for axis in points.T])
    linked = centres[:: len(centres) // _MOST_LINKED + 1]
    tree, nearest = linkage(linked, "ward"), KDTree(linked).query(centres)[1]
    most = min(max(len(linked) // 2, 2), _MOST_CLUSTERS)
    counts = {*range(2, min(most, 12) + 1), *np.geomspace(min(most, 12), most, 12).round().astype(int).tolist()}
    cuts = (fcluster(tree, count, "maxclust")[nearest] for count in sorted(counts, reverse=True))
    room = min(_LARGEST_FOLD * len(centres), len(centres) - FEWEST_TRAINING_GROUPS)
    return [np.unique(cut, return_inverse=True)[1][groups] for cut in cuts if np.bincount(cut).max() <= room]


def _reason(layout: Layout, plain: str, count: int, at_random: float, apart: float, to_map: float) -> str:
    near, far = _length(at_random, layout.unit), _length(apart, layout.unit)
    distances = f"a typical place in {layout.area} lies {_length(to_map, layout.unit)} from a plot"
    why = f"{plain}, since {distances}, and held-out plots {near} from the others."
    if count:
        why = (
            f"Folds hold out {count} spatial clusters of plots, since {distances}: held-out plots then lie {far} from "
            f"the others, and in random folds only {near}."
        )
    if to_map > _OUT_OF_REACH * apart:
        return f"{why} No folds reach as far as the map, so errors there may be larger: `adapt` on plots across it."
    if 0 < count < _FEW_CLUSTERS:
        return f"{why} With so few clusters these figures are uncertain: plots in new places would help the most."
    return why


def _length(value: float, unit: str) -> str:
    value, unit = (value / 1000, "km") if unit == "m" and value >= 1000 else (value, unit)
    return f"{float(f'{value:.2g}'):,.10g} {unit}"
