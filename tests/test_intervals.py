import numpy as np
import pytest
from mapie.regression import SplitConformalRegressor
from sklearn.cross_decomposition import PLSRegression

from lvraster import Flag, LVIntervalRegressor, LVRasterError, LVRasterWarning, evaluate
from lvraster.intervals.binned import fit_bins
from lvraster.intervals.conformal import conformal_quantile, rows_needed
from lvraster.intervals.scale import grown
from lvraster.latent.regression import SUMMARY_ROWS, Position


def draw(rng, count, noise=lambda t, rng: rng.normal(0, 0.1 + 0.6 * np.maximum(t[:, 1], 0))):
    """Spectra with three latent causes, and a response whose noise grows along the second."""
    t = rng.normal(size=(count, 3))
    X = (t * [3, 2, 1]) @ np.cos(np.outer([1, 2, 3], np.linspace(0, np.pi, 12))) + rng.normal(0, 0.02, (count, 12))
    return X, t @ [2, 1, -1] + noise(t, rng), t


def at(*scores):
    return Position(np.vstack([np.zeros((SUMMARY_ROWS, len(scores[0]))), scores]))


def test_bins_worked_on_paper():
    # Edges at 2, 4, 6 and 8. The medians are 2, 10 (a score of 2 belongs to the second bin), none, 4 and 7.
    scores = np.array([[0, 1, 2, 7, 10.0], [0, 0, 0, 0, 5.0]])
    widths = fit_bins(scores, np.array([1, -3, 10, -4, 7.0]), np.array([3.0, 1.0]), 5, 0.5, False)
    np.testing.assert_array_equal(widths.quantiles[0], [[2, 10, 10, 4, 7], [3.5, 3.5, 7, 7, 7]])
    reach = widths.reach(at([-50, 2, 5, 99], [0, 0, 1.9, 99]), np.ones(4))
    np.testing.assert_allclose(reach[1], [2.375, 8.375, 8.375, 7])


def test_the_papers_procedure_from_scikit_learns_scores(table):
    X, y = table
    pls = PLSRegression(4).fit(X[:100], y[:100])
    weights = np.sum(pls.x_scores_**2, axis=0) * np.sum(pls.x_loadings_**2, axis=0)
    errors, expected = np.abs(y[100:200] - pls.predict(X[100:200])), []
    for calibration, new in zip(pls.transform(X[100:200]).T, pls.transform(X[200:]).T, strict=True):
        middle = (calibration.min() + calibration.max()) / 2
        low, high = (np.quantile(errors[side], 0.95) for side in (calibration < middle, calibration >= middle))
        expected.append(np.where(new < middle, low, high))
    for count in (4, 2):
        model = LVIntervalRegressor("pls", n_components=4, intervals="binned", n_bins=2, interval_components=count)
        found = model.fit(X[:100], y[:100]).calibrate(X[100:200], y[100:200]).predict_interval(X[200:])
        np.testing.assert_allclose(found.half_width, np.average(expected[:count], axis=0, weights=weights[:count]))


@pytest.mark.parametrize("level", [0.5, 0.8, 0.9, 0.95])
def test_global_intervals_agree_with_mapie(table, level):
    X, y = table
    mapie = SplitConformalRegressor(PLSRegression(5).fit(X[:100], y[:100]), confidence_level=level)
    expected = mapie.conformalize(X[100:200], y[100:200]).predict_interval(X[200:])[1][:, :, 0]
    ours = LVIntervalRegressor("pls", n_components=5, intervals="global", level=level).fit(X[:100], y[:100])
    found = ours.calibrate(X[100:200], y[100:200]).predict_interval(X[200:])
    np.testing.assert_allclose(np.column_stack([found.lower, found.upper]), expected, atol=1e-8)


@pytest.mark.parametrize("percent", [50, 68, 80, 90, 95, 99])
def test_the_conformal_rank_is_exact_for_every_count(percent):
    needed = rows_needed(percent / 100)
    assert conformal_quantile(np.arange(needed - 1.0), np.arange(needed - 1), percent / 100) == np.inf
    for n in range(needed, 300):
        assert conformal_quantile(np.arange(1.0, n + 1), np.arange(n), percent / 100) == -(-(n + 1) * percent // 100)


def test_a_large_group_counts_once():
    # Weights of 1/4 on 1, 2, 3 and 4, then 1 each on 5 and 6, out of 4 with the group at infinity.
    values, groups = np.arange(1.0, 7), np.array([0, 0, 0, 0, 1, 2])
    assert [conformal_quantile(values, groups, p) for p in (0.125, 0.25, 0.5, 0.75, 0.8)] == [2, 4, 5, 6, np.inf]


@pytest.mark.parametrize(("rows", "exact"), [(19, 19 / 20), (30, 30 / 31), (39, 38 / 40)])
def test_calibrate_keeps_the_finite_sample_promise(rows, exact):
    rng = np.random.default_rng(0)
    model, (X, y, _) = LVIntervalRegressor("pls").fit(*draw(rng, 150)[:2]).model_, draw(rng, 500)
    coverage = []
    for _ in range(1000):
        result = model.recalibrated(*draw(rng, rows)[:2]).predict_interval(X)
        coverage.append(np.mean((result.lower <= y) & (y <= result.upper)))
        X, y, _ = draw(rng, 500)
    assert np.mean(coverage) == pytest.approx(exact, abs=0.005)


def test_split_keeps_the_promise_with_19_rows():
    rng, model = (np.random.default_rng(1), LVIntervalRegressor("pls", calibration="split", calibration_size=19))
    coverage = [evaluate(model.fit(*draw(rng, 45)[:2]), *draw(rng, 300)[:2]).coverage for _ in range(120)]
    assert np.mean(coverage) == pytest.approx(0.95, abs=0.013)
    assert model.model_.promise.startswith("Guaranteed")


def test_too_few_rows_are_refused_with_the_number_needed(table, model):
    X, y = table
    attempts = [
        lambda: model.recalibrated(X[:18], y[:18]),
        lambda: model.recalibrated(X, y, groups=np.arange(240) % 18),
        lambda: LVIntervalRegressor().fit(X[:18], y[:18]),
        lambda: LVIntervalRegressor(calibration="split", calibration_size=18).fit(X, y),
    ]
    for attempt in attempts:
        with pytest.raises(LVRasterError, match=r"at least 19 .* found 18"):
            attempt()
    assert LVIntervalRegressor("pls").fit(X[:19], y[:19]).model_.calibration.evidence.rows.n_groups == 19
    with pytest.raises(LVRasterError, match="at least 39"):
        LVIntervalRegressor(asymmetric=True).fit(X[:38], y[:38])


@pytest.mark.parametrize("calibration", ["cv", "split"])
def test_adaptive_intervals_follow_the_noise(calibration):
    rng = np.random.default_rng(2)
    model, (X, y, t) = (LVIntervalRegressor("pcr", calibration=calibration).fit(*draw(rng, 3000)[:2]), draw(rng, 5000))
    noisiest = t[:, 1] > 1.28
    assert np.corrcoef(model.predict_interval(X).half_width, np.maximum(t[:, 1], 0))[0, 1] > 0.95
    assert evaluate(model, X, y).coverage == pytest.approx(0.95, abs=0.015)
    assert evaluate(model, X[noisiest], y[noisiest]).coverage > 0.9


def test_even_noise_gives_even_widths_among_the_training_spectra():
    rng, spreads = np.random.default_rng(3), []
    for _ in range(5):
        X, y, _ = draw(rng, 300, lambda t, rng: rng.normal(size=len(t)))
        result = LVIntervalRegressor("pls").fit(X, y).predict_interval(X)
        widths = result.half_width[result.novelty < np.quantile(result.novelty, 0.75)]
        spreads.append(widths.std() / widths.mean())
    assert np.mean(spreads) < 0.1


@pytest.mark.parametrize("method", ["auto", "pls", "pcr", "kpls", "kpcr"])
def test_widths_grow_away_from_the_training_spectra_and_never_level_off(method):
    rng = np.random.default_rng(9)
    X, y, t = draw(rng, 150)
    model = LVIntervalRegressor(method).fit(X, y + t[:, 0] ** 2)
    ordinary = np.median(model.predict_interval(X).half_width)
    # Towards the quiet end of the second cause, along the first, and off the training space altogether.
    for direction in (-np.cos(2 * np.linspace(0, np.pi, 12)), np.cos(np.linspace(0, np.pi, 12)), np.eye(12)[3] / 20):
        result = model.predict_interval(np.outer(np.geomspace(1, 3000, 40), direction), input_scale=1)
        far = result.half_width[result.novelty > 1]
        assert far.min() > ordinary
        assert np.all(np.diff(far[::4]) > 0)
        assert far[-1] > 1.9 * far[-5]


def test_growth_worked_on_paper():
    found = grown(np.array([0.5, 0.5, 3, 0.5]), np.array([0.1, 0.6, 0.6, 3.2]), usual_novelty=0.2, usual_scale=2)
    np.testing.assert_allclose(found**2, [0.25, 1 + 3.2, 9 + 3.2, 4 + 24])


@pytest.mark.parametrize("intervals", ["adaptive", "global", "binned"])
def test_asymmetric_intervals_balance_their_misses(intervals):
    rng = np.random.default_rng(4)
    train, test = (draw(rng, n, lambda t, rng: rng.exponential(size=len(t)))[:2] for n in (2000, 6000))
    model = LVIntervalRegressor("pls", intervals=intervals, asymmetric=True).fit(*train)
    result, scores = model.predict_interval(test[0]), evaluate(model, *test)
    assert np.median((result.upper - result.prediction) / (result.prediction - result.lower)) > 2
    assert [scores.misses_above / 6000, scores.misses_below / 6000] == pytest.approx([0.025, 0.025], abs=0.012)
    np.testing.assert_allclose(result.half_width, (result.upper - result.lower) / 2)


@pytest.mark.parametrize(("name", "forward", "back"), [("log", np.log, np.exp), ("sqrt", np.sqrt, np.square)])
def test_a_transform_is_a_fit_on_that_scale(table, name, forward, back):
    X, y = table
    found = LVIntervalRegressor("pls", target_transform=name).fit(X, y).predict_interval(X)
    by_hand = LVIntervalRegressor("pls").fit(X, forward(y)).predict_interval(X)
    np.testing.assert_allclose([found.lower, found.upper], back([by_hand.lower, by_hand.upper]))
    np.testing.assert_allclose(found.half_width, (found.upper - found.lower) / 2)
    with pytest.raises(LVRasterError, match=f"{name} transform cannot take"):
        LVIntervalRegressor(target_transform=name).fit(X, y - 60)


def test_bounds_hold_without_collapsing_an_interval():
    X, y, _ = draw(np.random.default_rng(5), 1500)
    y = np.clip(y / 8 + 0.5, 0, 1)
    model = LVIntervalRegressor("pls", bounds=(0, 1)).fit(X[:500], y[:500])
    result = model.predict_interval(X[500:])
    assert (result.lower.min(), result.upper.max()) == (0, 1)
    assert result.half_width.min() > 0
    assert np.all(result.flags[result.prediction == 1] & Flag.BEYOND_TRAINING_RANGE)
    assert evaluate(model, X[500:], y[500:]).coverage == pytest.approx(0.95, abs=0.025)
    with pytest.raises(LVRasterError, match="outside its bounds"):
        model.fit(X, 100 * y)


def test_groups_keep_intervals_honest_on_unseen_plots():
    rng = np.random.default_rng(6)

    def plots(count):
        X, y, _ = draw(rng, count, lambda t, rng: rng.normal(size=len(t)))
        X = np.hstack([X, rng.normal(size=(count, 40))]).repeat(6, axis=0)
        return X + rng.normal(0, 0.01, X.shape), y.repeat(6)

    def coverage(groups):
        return evaluate(LVIntervalRegressor("pls").fit(*plots(50), groups=groups), *plots(200)).coverage

    assert np.mean([coverage(np.arange(300) // 6) for _ in range(10)]) > 0.93
    assert coverage(None) < 0.5


@pytest.mark.parametrize("method", ["pls", "pcr", "kpls"])
def test_novelty_marks_about_one_in_a_hundred_and_every_stranger(method):
    rng = np.random.default_rng(7)
    model, X = LVIntervalRegressor(method, kernel="rbf").fit(*draw(rng, 400)[:2]), draw(rng, 4000)[0]
    assert 0.002 < np.mean(model.predict_interval(X).novelty > 1) < 0.025
    for stranger in (X[:50] + rng.normal(0, 1, (50, 12)), 12 * X[:50] / np.abs(X[:50]).mean(axis=1, keepdims=True)):
        assert np.all(model.predict_interval(stranger, input_scale=1).flags & Flag.NOVEL_SPECTRUM)


def test_one_stray_training_row_does_not_switch_novelty_off():
    rng = np.random.default_rng(8)
    (X, y, _), strangers = draw(rng, 80), draw(rng, 200)[0]
    shift = 12 * 3 * np.cos(np.linspace(0, np.pi, 12))
    X[0], y[0] = X[0] + 1.5 * shift, y[0] + 1.5 * 24
    novelty = LVIntervalRegressor("pls").fit(X, y).predict_interval(strangers + shift, input_scale=1).novelty
    assert np.mean(novelty > 1) > 0.95


def test_calibrating_on_training_rows_is_announced_and_promises_nothing(table, model):
    X, y = table
    with pytest.warns(LVRasterWarning, match="30 of these 60 spectra"):
        reused = model.recalibrated(np.vstack([X[:30].round(10), X[30:60] + 1e-4]), y[:60])
    assert reused.promise.startswith("No guarantee")


def test_repeated_spectra_count_once(table):
    with pytest.warns(LVRasterWarning, match="50 rows repeat"):
        model = LVIntervalRegressor("pls").fit(np.tile(table[0][:50], (2, 1)), np.tile(table[1][:50], 2))
    assert model.summary_.n_groups == 50
    with pytest.warns(LVRasterWarning, match="fitted on groups"):
        model.calibrate(table[0][50:], table[1][50:])


def test_a_target_that_is_constant_in_some_fold_can_be_fitted(table):
    assert np.isfinite(LVIntervalRegressor().fit(table[0][:40], np.eye(40)[0]).predict(table[0])).all()
