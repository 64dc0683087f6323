import numpy as np
import pytest
from mapie.metrics.regression import regression_mwi_score
from scipy import stats
from sklearn.metrics import r2_score

from lvraster import (
    Evaluation,
    LVIntervalRegressor,
    Prediction,
    evaluate,
    global_conformal,
    pairs_bootstrap,
    residual_bootstrap,
    sweep_bins,
)
from sample_scenes.landscape import field_table
from tests.builders import NM


@pytest.fixture(scope="module")
def new_rows():
    return field_table(1200, NM)[0][:400], field_table(1200, NM)[1][:400]


def test_metrics_worked_on_paper():
    centre, half = np.array([1.0, 2, 3, 4]), np.array([1.0, 1, 2, 0.5])
    result = Prediction(centre, centre - half, centre + half, half, np.array([0, 0, 0, 2]), np.zeros(4))
    found = Evaluation.of([1.5, 5, 1, 3], result, level=0.9, scores=np.array([[0, 0, 10, 10.0]]))
    assert (found.coverage, found.misses_above, found.misses_below, found.novel_share) == (0.5, 1, 1, 0.25)
    assert (found.bias, found.mean_width, found.median_width, found.mean_exceedance) == (-0.125, 2.25, 2, 1.25)
    assert (found.rmse, found.interval_score) == pytest.approx((np.sqrt(14.25 / 4), 2.25 + 20 * 2.5 / 4))
    assert [(stratum.n, stratum.coverage) for stratum in found.coverage_by_lv[0]] == [(2, 0.5), (2, 0.5)]
    assert [(stratum.low, stratum.coverage) for stratum in found.coverage_by_width] == [(1, 0), (2, 0.5), (4, 1)]


def test_metrics_agree_with_other_libraries(model, new_rows):
    X, y = new_rows
    found, result = evaluate(model, X, y), model.predict_interval(X)
    binomial = stats.binomtest(round(400 * found.coverage), 400).proportion_ci()
    errors, bounds = np.abs(y - result.prediction), np.column_stack([result.lower, result.upper])[:, :, None]
    assert (found.coverage_low, found.coverage_high) == pytest.approx(tuple(binomial))
    assert found.r2 == pytest.approx(r2_score(y, result.prediction))
    assert found.interval_score == pytest.approx(regression_mwi_score(y, bounds, 0.95))
    assert found.pearson == pytest.approx(stats.pearsonr(result.half_width, errors)[0])
    assert found.spearman == pytest.approx(np.corrcoef(stats.rankdata([result.half_width, errors], axis=1))[0, 1])
    assert found.holds
    assert not evaluate(model, X, y + 15).holds
    assert evaluate(model, X, y, groups=np.arange(400) // 10).coverage_low < found.coverage_low


def test_a_cell_of_the_sweep_is_that_binned_model(table, new_rows):
    X, y = table
    adaptive, binned = (
        LVIntervalRegressor("pls", n_components=4, **options).fit(X[:120], y[:120]).calibrate(X[120:], y[120:])
        for options in ({}, {"intervals": "binned", "interval_components": 2, "n_bins": 3})
    )
    sweep = sweep_bins(adaptive, *new_rows)
    assert len(sweep) == 40
    assert sweep[2, 3].interval_score == pytest.approx(evaluate(binned, *new_rows).interval_score)


def test_baselines(table, new_rows):
    (X, y), new = table, new_rows[0]
    model = LVIntervalRegressor("pls", n_components=4).fit(X[:120], y[:120]).calibrate(X[120:], y[120:])
    residuals = y[120:] - model.predict(X[120:])
    np.testing.assert_allclose(global_conformal(model, new).half_width, np.sort(np.abs(residuals))[114])
    drawn = residual_bootstrap(model, new)
    assert np.sort(residuals)[-4] - 1e-9 <= np.median(drawn.upper - drawn.prediction) <= np.sort(residuals)[-3] + 1e-9
    pairs = pairs_bootstrap(model, new, X[:120], y[:120], replicates=50)
    assert 0.05 < pairs.half_width.mean() / drawn.half_width.mean() < 0.5
