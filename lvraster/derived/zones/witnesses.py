"""A model's calibration plots as witnesses of a map's errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree, distance_matrix

from lvraster.derived.zones.patches import Ground
from lvraster.intervals.conformal import group_weights
from lvraster.intervals.held_out import HeldOut
from lvraster.model.model import Model
from lvraster.model.prediction import Prediction
from lvraster.model.repeats import merged_groups
from lvraster.scenes.grid import Grid, parse_crs, reproject_points
from lvraster.scenes.metres import pixel_metres

FEWEST_PLACES = 10
# Kriging's work grows with the cube of the rows.
_MOST_ROWS = 1000
_FEWEST_GAPS, _SHARE_OF_GAPS = 5, 0.1
_MOST_NOVEL = 0.05


@dataclass(frozen=True, eq=False)
class PlacedPlots:
    """Held-out rows, each once. `pixels` are their rows and columns on a map's grid, which they may lie beyond."""

    model: Model
    grid: Grid
    rows: HeldOut
    pixels: np.ndarray
    sites: np.ndarray

    @classmethod
    def of(cls, model: Model, grid: Grid) -> "PlacedPlots":
        """The model's plots that have a position. Plots with no CRS are tried in the map's."""
        evidence = model.calibration.evidence
        rows = evidence.each_once
        points, crs = rows.plots.coordinates, rows.plots.crs
        x, y = np.full((2, rows.observed.size), np.nan) if points is None else points.T
        x, y = reproject_points(x, y, crs and parse_crs(crs), grid.crs)
        with np.errstate(invalid="ignore"):
            pixels = grid.to_pixels(grid.wrapped(x), y)
        sites = evidence.scored.groups if evidence.sites else np.zeros(x.size, int)
        return cls(model, grid, rows, pixels, sites)[np.isfinite(pixels).all(axis=0)]

    def __getitem__(self, chosen: np.ndarray) -> "PlacedPlots":
        return PlacedPlots(self.model, self.grid, self.rows[chosen], self.pixels[:, chosen], self.sites[chosen])

    def thinned(self) -> "PlacedPlots":
        """As many plots as kriging can afford: the nearest to the map, and of those on it an even draw."""
        beyond = np.hypot(*(self.pixels - np.clip(self.pixels.T, 0, self.grid.shape).T))
        lots = np.random.default_rng(0).exponential(1 / group_weights(self._numbers))
        return self[np.sort(np.lexsort((lots, beyond))[:_MOST_ROWS])]

    def counts_in(self, outlines: np.ndarray) -> np.ndarray:
        zones, rows = shapely.STRtree(shapely.points(self.pixels[::-1].T)).query(outlines, "intersects")
        return np.bincount(np.unique([zones, self._numbers[rows]], axis=1)[0], minlength=outlines.size)

    @property
    def pixels_each(self) -> float:
        """How many of the map's pixels a typical plot covers."""
        side = self.model.plot_size
        return max(side**2 / float(pixel_metres(self.grid).prod()), 1) if side else 1

    @cached_property
    def held_out(self) -> Prediction:
        """Each row's layers, from a regression and an error scale that were fitted without it."""
        calibration = self.model.calibration
        return calibration.with_reach(self.rows.position, calibration.held_out_reach(self.rows))

    def error_unit(self, prediction: np.ndarray, lower: np.ndarray, upper: np.ndarray, half: np.ndarray) -> np.ndarray:
        """The half-width, as it was before an inferred bound cut one side short: the errors are no smaller for that."""
        calibration = self.model.calibration
        is_cut = calibration.target.inferred and not (calibration.target.transform or calibration.rule.asymmetric)
        return np.maximum(prediction - lower, upper - prediction) if is_cut else half

    @cached_property
    def _units(self) -> np.ndarray:
        own = self.held_out
        return np.maximum(self.error_unit(own.prediction, own.lower, own.upper, own.half_width), 1e-30)

    def in_half_widths(self, values: np.ndarray) -> np.ndarray:
        """How far these lie above the held-out predictions."""
        return (values - self.held_out.prediction) / self._units

    @cached_property
    def errors(self) -> np.ndarray:
        return self.in_half_widths(self.rows.observed)

    @cached_property
    def places(self) -> np.ndarray:
        return Ground(self.grid).places(*self.pixels)

    def likeness(self, prediction: np.ndarray, novelty: np.ndarray) -> np.ndarray:
        """What a map tells of each pixel's spectrum, in standard deviations of the plots'."""
        return self._traits(prediction, novelty) / self._deviations

    @cached_property
    def novel_odds(self) -> float:
        """The weight of novel pixels, against that of ordinary ones, for which the plots can speak."""
        share = min(float(np.average(self.held_out.novelty > 1, weights=self._units)), _MOST_NOVEL)
        return share / (1 - share)

    @cached_property
    def centres(self) -> np.ndarray:
        """(places, x and y) of the plots, each place once."""
        sums = [np.bincount(self._numbers, axis) for axis in self.places]
        return np.unique(np.round(sums / np.bincount(self._numbers), 3).T, axis=0)

    @cached_property
    def reach(self) -> float:
        """How far from a plot is still near: twice the widest gap that the plots bridge often.

        A few long gaps, between clusters or sites, tell too little of how errors change across them.
        """
        gaps = np.sort(minimum_spanning_tree(distance_matrix(self.centres, self.centres)).data)[::-1]
        rare = max(_FEWEST_GAPS, int(_SHARE_OF_GAPS * len(self.centres))) + np.unique(self.sites).size - 1
        return 2 * float(gaps[min(rare, gaps.size) - 1])

    def are_near(self, places: np.ndarray) -> np.ndarray:
        return self._tree.query(places.T)[0] <= self.reach

    @property
    def sites_share_ground(self) -> bool:
        """Whether the sites overlap, as seasons and sensors do: many a plot's nearest neighbour is of another."""
        *places, sites = np.unique([*self.places, self.sites], axis=1)
        pairs = KDTree(np.transpose(places)).query(np.transpose(places), k=2)[1]
        return bool(np.mean(sites[pairs[:, 0]] != sites[pairs[:, 1]]) > 0.25)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places.T)

    @cached_property
    def _numbers(self) -> np.ndarray:
        """A plot's rows share a group, and a measurement, a place or an id. A group alone may be a block of plots."""
        groups, ids = self.rows.groups, np.unique(self.rows.plots.ids, return_inverse=True)[1]
        keys = ([groups, self.rows.observed], [groups, *self.pixels], [groups, ids])
        labels = [np.unique(key, axis=1, return_inverse=True)[1].ravel() for key in keys]
        return merged_groups(*labels) if groups.size else groups

    @cached_property
    def _deviations(self) -> np.ndarray:
        deviations = self._traits(self.held_out.prediction, self.held_out.novelty).std(axis=1, keepdims=True)
        return np.where(deviations > 0, deviations, 1)

    def _traits(self, prediction: np.ndarray, novelty: np.ndarray) -> np.ndarray:
        # The log of a prediction that has rounded to zero would be infinite.
        modelled = np.maximum(self.model.target.forward(prediction), -1e30)
        return np.array([modelled, np.sqrt(np.abs(novelty))])
