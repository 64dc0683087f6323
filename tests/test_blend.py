"""The default method: its views, its members against scikit-learn, and everything else working with it."""

import numpy as np
import pytest
from scipy.signal import savgol_filter
from sklearn.decomposition import PCA
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from sklearn.linear_model import Ridge
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.preprocessing import scale

from lvraster import LVIntervalRegressor, evaluate
from lvraster.evaluation.inspection import mean_slopes
from lvraster.fitting.members import _greedy_weights, _Spectrum
from lvraster.latent import blend_training
from lvraster.latent.blend import MemberRecipe
from lvraster.latent.blend_training import BlendRecipe
from lvraster.latent.projection import locate
from lvraster.latent.training import Recipe, Trainer
from lvraster.spectra.bands import Bands
from lvraster.spectra.views import views_of
from sample_scenes.landscape import field_table
from tests.builders import NM, write_csv

FINE = np.arange(500.0, 900, 4)


def peaks(count, seed=0, noise=2e-4):
    """Ripples whose depth is the root of the target, on large smooth backgrounds of any brightness."""
    rng = np.random.default_rng(seed)
    depth, waves = rng.uniform(0.2, 1, count), np.cos(np.outer([1, 2, 3], FINE - 500) / 130)
    X = 0.5 + rng.normal(0, 0.02, (count, 3)) @ waves - 0.02 * np.outer(depth, np.sin(FINE / 7))
    return X * rng.uniform(0.7, 1.3, (count, 1)) + rng.normal(0, noise, X.shape), 10 * depth**2 + rng.normal(
        0, 0.1, count
    )


@pytest.fixture(scope="module")
def blend():
    return LVIntervalRegressor().fit(*peaks(150), wavelengths=FINE).model_


def one_member(recipe, X, y):
    trainer = Trainer(views_of(Bands.of(X.shape[1]), X), X, y, np.random.default_rng(0))
    return trainer.fit(Recipe("pls", 2, True, blend=BlendRecipe((recipe,), (1.0,), 1.0)))


def test_views_agree_with_scipy():
    X = peaks(5)[0]
    snv = scale(X, axis=1)
    expected = [
        X,
        snv,
        savgol_filter(X, 5, 2, 1, 4.0),
        savgol_filter(X, 7, 2, 2, 4.0),
        savgol_filter(snv, 5, 2, 1, 4.0),
    ]
    np.testing.assert_allclose([view(X) for view in views_of(Bands.of(100, FINE), X)], expected, atol=1e-10)


@pytest.mark.parametrize("has_wavelengths", [True, False])
def test_derivatives_never_cross_a_gap(has_wavelengths):
    kept = (FINE < 600) | (FINE > 680)
    X = peaks(30)[0][:, kept]
    for view in views_of(Bands.of(kept.sum(), FINE[kept] if has_wavelengths else None), X)[2:]:
        assert not view.matrix[:25, 25:].any()
        assert not view.matrix[25:, :25].any()
        assert view.matrix.any(axis=1).all()


@pytest.mark.parametrize(("nm", "count"), [(FINE[:4], 1), (FINE[::8], 2), (np.arange(400.0, 2400, 50), 2), (FINE, 5)])
def test_few_or_broad_bands_get_no_derivatives(nm, count):
    assert len(views_of(Bands.of(nm.size, nm), np.random.default_rng(0).random((9, nm.size)))) == count


@pytest.mark.parametrize("rows", [40, 200, 1500])
def test_a_linear_member_is_ridge_regression(rows):
    X, y = peaks(rows + 20)
    snv = scale(X, axis=1)
    z = (snv - snv[20:].mean(axis=0)) / snv[20:].std(axis=0, ddof=1)
    ridge = 1e-3 * np.square(z[20:]).sum() / rows
    found = locate(one_member(MemberRecipe("snv", 1e-3), X[20:], y[20:]), X[:20])
    np.testing.assert_allclose(found.estimate, Ridge(ridge).fit(z[20:], y[20:]).predict(z[:20]), atol=1e-6)
    # The doubt is the part of the leverage that lies along the leading components and the coefficients.
    leverage = np.sum(z[:20] @ np.linalg.inv(z[20:].T @ z[20:] + ridge * np.eye(100)) * z[:20], axis=1)
    assert np.all((found.doubt > 0.1 * leverage) & (found.doubt <= leverage))


def test_a_kernel_member_is_a_gaussian_process_on_principal_components(monkeypatch):
    X, y = peaks(140)
    z = (X - X[20:].mean(axis=0)) / X[20:].std(axis=0)
    scores = PCA(48, svd_solver="full").fit(z[20:]).transform(z)
    kernel = Matern(3 * np.sqrt(np.square(scores[20:]).sum(axis=1).mean()), nu=1.5)
    ridge = 1e-3 * (1 - kernel(scores[20:]).mean())
    # A huge constant term is an unshrunk intercept.
    process = GaussianProcessRegressor(kernel + ConstantKernel(1e5), alpha=ridge, optimizer=None)
    expected, recipe = process.fit(scores[20:], y[20:]).predict(scores[:20]), MemberRecipe("plain", 1e-3, 3.0, rank=48)
    np.testing.assert_allclose(locate(one_member(recipe, X[20:], y[20:]), X[:20]).estimate, expected, atol=1e-3)
    monkeypatch.setattr(blend_training, "MOST_LANDMARKS", 119)
    assert np.std(locate(one_member(recipe, X[20:], y[20:]), X[:20]).estimate - expected) < 0.05 * y.std()


def test_noisy_measurements_need_few_landmarks_and_predict_as_with_all(monkeypatch):
    (X, y), recipe = peaks(700), MemberRecipe("plain", 0.1, 3.0)
    few = one_member(recipe, X[100:], y[100:])
    monkeypatch.setattr(blend_training, "_FEWEST_LANDMARKS", 600)
    every = one_member(recipe, X[100:], y[100:])
    assert len(few.blend.members[0].landmarks) < 300 < len(every.blend.members[0].landmarks)
    assert np.std(locate(few, X[:100]).estimate - locate(every, X[:100]).estimate) < 0.02 * y.std()


def test_closed_form_residuals_are_those_of_refits():
    X, y = peaks(60)
    folds, ridge = np.arange(60) % 7, 0.01 * X.var(axis=0).sum()
    found = _Spectrum(X @ X.T, y).residuals(0.01, [[folds == fold for fold in range(7)]])
    np.testing.assert_allclose(
        found[0], y - cross_val_predict(Ridge(ridge), X, y, cv=PredefinedSplit(folds)), atol=1e-7
    )


def test_members_join_only_if_they_help_and_at_most_two_are_kernels():
    independent, is_kernel = np.diag([1, 1, 1, 1.1, 9]), np.array([True, True, True, False, False])
    np.testing.assert_allclose(_greedy_weights(independent, is_kernel), np.array([1, 1, 0, 1.1**-4, 0]) / (2 + 1.1**-4))
    assert _greedy_weights(np.array([[1, 1.04], [1.04, 1.1]]), is_kernel[:2]).tolist() == [1, 0]


def test_the_blend_beats_pls_on_a_curved_target(blend):
    new = peaks(1500, seed=1)
    ours, pls = evaluate(blend, *new), evaluate(LVIntervalRegressor("pls").fit(*peaks(150)), *new)
    assert ours.interval_score < 0.8 * pls.interval_score
    assert 0.93 < ours.coverage < 0.985
    assert "kernel regression" in blend.describe()["regression"]


def test_the_blend_finds_its_preprocessing():
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 1, 100)
    shapes = np.cos(FINE / 50) + 0.2 * np.outer(y, np.sin(FINE / 20)) + rng.normal(0, 0.01, (100, 100))
    lit = shapes * rng.lognormal(0, 1, (100, 1)) + rng.normal(size=(100, 1))
    assert LVIntervalRegressor().fit(lit, y).model_.regression.blend.members[0].recipe.view.startswith("snv")


def test_named_preprocessing_is_obeyed():
    model = LVIntervalRegressor(preprocessing="vector").fit(*peaks(100), wavelengths=FINE).model_
    assert {member.recipe.view for member in model.regression.blend.members} == {"plain"}
    assert model.describe()["regression"].endswith("after vector")


def test_noisier_spectra_get_wider_intervals_and_higher_novelty(blend):
    trials = [peaks(400, seed=1, noise=noise) for noise in (2e-4, 1e-3, 4e-3)]
    results = [blend.predict_interval(X) for X, _ in trials]
    for layer in ("half_width", "novelty"):
        assert np.all(np.diff(np.log([np.median(getattr(result, layer)) for result in results])) > 0.4)
    assert min(evaluate(blend, *trial).coverage for trial in trials) > 0.9


def coverage_with_groups(seed):
    rng, (X, y) = np.random.default_rng(seed), peaks(40, seed=10 + seed)
    X, y = X.repeat(5, axis=0), (y + rng.normal(0, 0.5, 40)).repeat(5)
    model = LVIntervalRegressor(bounds=None).fit(X + rng.normal(0, 2e-5, X.shape), y, groups=np.arange(200) // 5)
    X, y = peaks(1000, seed=1)
    return evaluate(model, X, y + rng.normal(0, 0.5, 1000)).coverage


def test_groups_keep_a_blend_honest():
    # The coverage of one fit on 40 plots has a deviation of three points.
    assert np.mean([coverage_with_groups(seed) for seed in range(4)]) > 0.93


@pytest.mark.parametrize(
    "options", [{"intervals": "binned"}, {"calibration": "split"}, {"target_transform": "sqrt", "bounds": (0, 11)}]
)
def test_every_kind_of_interval_works_on_a_blend(options):
    model = LVIntervalRegressor(**options).fit(*peaks(200), wavelengths=FINE)
    assert model.method_ == "blend"
    assert evaluate(model, *peaks(1000, seed=1)).coverage > 0.88


@pytest.mark.parametrize("recipe", [MemberRecipe("snv_first_derivative", 0.1), MemberRecipe("plain", 1e-3, 9.0)])
def test_band_weights_are_the_slopes_of_the_prediction(recipe):
    X, y = peaks(40)
    regression, steps = one_member(recipe, X, y), 1e-5 * np.diag(X.std(axis=0, ddof=1))
    points = X if recipe.width else [X.mean(axis=0)]
    slopes = [locate(regression, x + steps).estimate - locate(regression, x - steps).estimate for x in points]
    expected = np.mean(slopes, axis=0) / 2e-5
    np.testing.assert_allclose(mean_slopes(regression), expected, atol=0.05 * np.abs(expected).max())


def test_fit_and_info_say_what_was_chosen(run, tmp_path):
    X, y = field_table(100, NM)
    write_csv(tmp_path / "a.csv", X, lma=y)
    said = run("fit", "a.csv", "--target", "lma", "-o", "m.lvm").out
    (words,) = (line.removeprefix("model").strip() for line in said.splitlines() if line.startswith("model"))
    assert "regression on" in words
    assert words in run("info", "m.lvm").out
