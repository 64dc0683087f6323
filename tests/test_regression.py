"""The four regressions, against scikit-learn and against the paper's printed algorithm."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA, KernelPCA
from sklearn.gaussian_process import kernels
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KernelCenterer, StandardScaler

from lvraster import LVIntervalRegressor
from lvraster.evaluation.inspection import mean_slopes
from lvraster.latent import training
from lvraster.latent.kernel_flows import learn_widths, loss_and_gradient
from lvraster.latent.kernels import PROFILES
from lvraster.latent.projection import locate
from lvraster.latent.training import Recipe, fit_regression
from sample_scenes.landscape import field_table
from tests.builders import NM


def fit(X, y, method, count=6, **recipe):
    return fit_regression(Recipe(method, count, True, **recipe), X, y, np.random.default_rng(0))


def standardised(X, rows):
    return (rows - X.mean(axis=0)) / X.std(axis=0, ddof=1)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(("rows", "count"), [(60, 1), (60, 15), (200, 20), (2500, 8)])
def test_pls_and_pcr_agree_with_scikit_learn(rows, count, standardize):
    X, y = field_table(rows + 30, NM)
    references = {
        "pls": PLSRegression(count, scale=standardize),
        "pcr": make_pipeline(StandardScaler(with_std=standardize), PCA(count, svd_solver="full"), LinearRegression()),
    }
    for method, reference in references.items():
        ours = LVIntervalRegressor(method, n_components=count, standardize=standardize, intervals="global")
        found, expected = (model.fit(X[30:], y[30:]).predict(X[:30]) for model in (ours, reference))
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def test_weights_are_shares_of_explained_variance(table):
    X, y = table
    pls = PLSRegression(6).fit(X, y)
    variance = np.sum(pls.x_scores_**2, axis=0) * np.sum(pls.x_loadings_**2, axis=0)
    np.testing.assert_allclose(fit(X, y, "pls").explained, variance / variance.sum())
    eigenvalues = PCA(6).fit(standardised(X, X)).explained_variance_
    np.testing.assert_allclose(fit(X, y, "pcr").explained, eigenvalues / eigenvalues.sum())


def test_t2_and_q_are_the_textbook_statistics(table):
    X, y = table
    pca, new = PCA(6).fit(standardised(X[20:], X[20:])), standardised(X[20:], X[:20])
    t2, q, plane = locate(fit(X[20:], y[20:], "pcr"), X[:20]).distances
    np.testing.assert_allclose(t2, np.sum(pca.transform(new) ** 2 / pca.explained_variance_, axis=1))
    np.testing.assert_allclose(plane, np.sum((pca.transform(new) ** 2 / pca.explained_variance_)[:, :2], axis=1))
    np.testing.assert_allclose(q, np.sum((new - pca.inverse_transform(pca.transform(new))) ** 2, axis=1))


@pytest.mark.parametrize("intervals", ["binned", "global", "adaptive"])
@pytest.mark.parametrize("method", ["pls", "pcr"])
def test_a_linear_kernel_gives_the_linear_method(table, method, intervals):
    X, y = table
    linear, kernel = (
        LVIntervalRegressor(name, kernel="linear", n_components=5, intervals=intervals).fit(X, y).predict_interval(X)
        for name in (method, f"k{method}")
    )
    np.testing.assert_allclose(kernel.prediction, linear.prediction, atol=1e-8)
    np.testing.assert_allclose(kernel.half_width, linear.half_width, atol=1e-8)


@pytest.mark.parametrize("ridge", [0.0, 0.3])
@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_kpls_follows_the_printed_algorithm(table, kernel, ridge):
    X, y = table[0][:100], table[1][:100]
    z, new = standardised(X, X), standardised(X, table[0][100:])
    function = kernels.RBF(12.0) if kernel == "rbf" else kernels.DotProduct(0)
    centre = KernelCenterer().fit(function(z))
    K = KernelCenterer().fit_transform(function(z) + ridge * np.eye(100))
    deflated, residual, T, U = K.copy(), y - y.mean(), [], []
    for _ in range(5):
        t = deflated @ residual / np.linalg.norm(deflated @ residual)
        T.append(t)
        U.append(residual * (residual @ t))
        deflated, residual = deflated - np.outer(t, t @ deflated), residual - t * (t @ residual)
    T, U = np.transpose(T), np.transpose(U)
    scores = centre.transform(function(new, z)) @ U @ np.linalg.inv(T.T @ K @ U)
    regression = fit(X, y, "kpls", 5, kernel=kernel, width=12.0, ridge=ridge)
    position = locate(regression, table[0][100:])
    np.testing.assert_allclose(position.scores.T, scores * np.sqrt(99), atol=1e-7)
    np.testing.assert_allclose(position.estimate, scores @ T.T @ (y - y.mean()) + y.mean(), atol=1e-7)
    np.testing.assert_allclose(regression.explained, np.diag(T.T @ K @ T) / np.trace(T.T @ K @ T))


def test_kpcr_agrees_with_kernel_pca(table):
    X, y = table
    reference = make_pipeline(KernelPCA(6, kernel="rbf", gamma=0.5 / 12**2, eigen_solver="dense"), LinearRegression())
    expected = reference.fit(standardised(X[30:], X[30:]), y[30:]).predict(standardised(X[30:], X[:30]))
    np.testing.assert_allclose(locate(fit(X[30:], y[30:], "kpcr", kernel="rbf", width=12.0), X[:30]).estimate, expected)


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("rbf", kernels.RBF()),
        ("matern", kernels.Matern(nu=1.5)),
        ("matern52", kernels.Matern(nu=2.5)),
        ("cauchy", kernels.RationalQuadratic(0.5**0.5, alpha=1)),
    ],
)
def test_kernels_agree_with_scikit_learn(name, reference):
    points = np.random.default_rng(0).normal(size=(8, 3))
    np.testing.assert_allclose(PROFILES[name](-cdist(points, points, "sqeuclidean") / 2), reference(points))


@pytest.mark.parametrize("method", ["kpls", "kpcr"])
def test_landmarks_approach_the_exact_fit(table, method, monkeypatch):
    X, y = table
    exact = locate(fit(X, y, method, kernel="rbf", width=20.0, ridge=1e-3), X).estimate
    monkeypatch.setattr(training, "EXACT_ROWS", 100)
    for landmarks, tolerance in ((240, 1e-4), (100, 0.02)):
        monkeypatch.setattr(training, "LANDMARKS", landmarks)
        approximate = fit(X, y, method, kernel="rbf", width=20.0, ridge=1e-3)
        assert len(approximate.kernel.landmarks) == landmarks
        assert np.std(locate(approximate, X).estimate - exact) < tolerance * y.std()


def test_the_kernel_flows_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    rows, y = rng.normal(size=(30, 4)), rng.normal(size=30)
    loss, gradient = loss_and_gradient(rows, y, 0.1)
    nudged = [loss_and_gradient(rows / np.exp(step), y, 0.1)[0] for step in 1e-7 * np.eye(4)]
    np.testing.assert_allclose(gradient, (np.array(nudged) - loss) / 1e-7, rtol=1e-4)


def test_kernel_flows_narrows_the_bands_that_matter():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 12))
    y = np.sin(2 * X[:, 0]) + X[:, 1] ** 2 / 2
    widths = learn_widths(X / 3, y - y.mean(), 0.01, rng)
    assert 2 * widths[:2].max() < widths[2:].min()
    plain, learnt = (
        fit(X[100:], y[100:], "kpls", 20, kernel=k, width=3.0, ridge=0.01) for k in ("rbf", "anisotropic_rbf")
    )
    assert np.std(locate(learnt, X[:100]).estimate - y[:100]) < np.std(locate(plain, X[:100]).estimate - y[:100]) / 2


def test_band_weights_are_standardised_coefficients(table):
    X, y = table
    np.testing.assert_allclose(
        mean_slopes(fit(X, y, "pls")), PLSRegression(6).fit(X, y).coef_[0] * X.std(axis=0, ddof=1)
    )
    nearly_linear = fit(X, y, "kpls", kernel="rbf", width=3000.0)
    np.testing.assert_allclose(mean_slopes(nearly_linear), mean_slopes(fit(X, y, "pls")), atol=0.1)
