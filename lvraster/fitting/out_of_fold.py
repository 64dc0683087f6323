"""Each training row as a fit that left it out sees it."""

from collections.abc import Iterator

import numpy as np

from lvraster.fitting.folds import draw_fold_sets, draw_folds
from lvraster.fitting.selection import Search
from lvraster.fitting.training_rows import TrainingRows
from lvraster.intervals.held_out import HeldOut
from lvraster.latent.projection import locate
from lvraster.latent.regression import SUMMARY_ROWS, Position
from lvraster.latent.training import Recipe, Trainer

_MOST_FOLDS = 20
_ROWS_FOR_ONE_SET = 300
_SHARED_PLOT_FOLDS = 5


class OutOfFold:
    """Refits on folds. The axes of different folds are not comparable, so scores stay the final model's, `fitted`.

    `fold_of` numbers each row's fold in the latest test.
    """

    def __init__(self, rows: TrainingRows, tried: Search, recipe: Recipe, fitted: Position, rng: np.random.Generator):
        self.rows, self._tried, self._recipe, self._fitted, self._rng = rows, tried, recipe, fitted, rng
        self.fold_of = np.zeros(len(rows), int)

    def by_group(self) -> HeldOut:
        """Each row once for each set of random folds. Beside clusters they only set a floor, and fewer sets will do."""
        rows, repeats = self.rows, []
        most = None if rows.clusters is None else 1 if len(rows) > _ROWS_FOR_ONE_SET else 2
        for folds in draw_fold_sets(rows.groups, self._rng)[:most]:
            # A recipe that was chosen across sites or clusters has had no luck within them.
            repeats.append(self._positions(((fold, ~fold) for fold in folds), choose_again=rows.suit_random_folds))
        each = np.tile(np.arange(len(rows)), len(repeats))
        position = Position(np.hstack(repeats))
        return HeldOut(rows.observed[each], position, np.ones(each.size), rows.groups[each], rows.plots[each])

    def by_cluster(self) -> HeldOut:
        rows = self.rows
        assert rows.clusters is not None, "the caller has looked"
        folds = draw_folds(rows.clusters, _MOST_FOLDS, self._rng)
        position = Position(self._positions(((fold, ~fold) for fold in folds), choose_again=rows.sites is None))
        return HeldOut(rows.observed, position, np.ones(len(rows)), rows.clusters, rows.plots)

    def by_site(self) -> HeldOut:
        rows = self.rows
        position = Position(self._positions(self._site_folds(), choose_again=True))
        return HeldOut(rows.observed, position, np.ones(len(rows)), rows.units, rows.plots)

    def _site_folds(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Masks of the rows to predict and to train on. A plot seen in two seasons must not predict itself."""
        groups = self.rows.groups
        for site in draw_folds(self.rows.units, _MOST_FOLDS, self._rng):
            shares_plots = np.isin(groups[site], groups[~site]).any()
            for part in draw_folds(groups[site], _SHARED_PLOT_FOLDS if shares_plots else 1, self._rng):
                its_plots = np.isin(groups, groups[site][part])
                yield site & its_plots, ~site & ~its_plots

    def _positions(self, folds: Iterator[tuple[np.ndarray, np.ndarray]], *, choose_again: bool) -> np.ndarray:
        """The winner of a search has been lucky on these rows, and its residuals would make intervals too narrow.

        So the estimate's recipe is chosen again, without the fold's own errors. Distances depend on the recipe, and
        use the final one.
        """
        rows, values = self.rows, self._fitted.values.copy()
        for number, (fold, others) in enumerate(folds):
            self.fold_of[fold] = number
            trainer = Trainer(self._tried.views, rows.x[others], rows.y[others], self._rng)
            values[:SUMMARY_ROWS, fold] = locate(trainer.fit(self._recipe), rows.x[fold]).values[:SUMMARY_ROWS]
            if choose_again and (unbiased := self._tried.choose(without=rows.units[fold]).recipe) != self._recipe:
                values[0, fold] = locate(trainer.fit(unbiased), rows.x[fold]).estimate
        return values
