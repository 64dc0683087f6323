"""Means of zones. Shapely's intersections, dense kriging and simulated truth are the references."""

import csv
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Transformer
from scipy.ndimage import gaussian_filter

import lvraster
from lvraster import LVIntervalRegressor, LVRasterError, LVRasterWarning, predict_scene, write_map, zonal_means
from lvraster.derived.zones import gathering, witnesses
from lvraster.derived.zones.coverage import covered_shares, edges_of
from lvraster.derived.zones.kriging import ErrorField
from lvraster.derived.zones.patches import Patches
from tests.builders import ROOT, ROTATED, UTM, write_geojson, write_geotiff

SIDE, BANDS = 48, np.array([500.0, 600, 700, 800])
RESULTS = [
    "mean",
    "lower",
    "upper",
    "half_width",
    "map_mean",
    "pixels",
    "mapped_share",
    "novel_share",
    "plots",
    "basis",
]
SQUARES = [shapely.box(x, y, x + 8, y + 8) for y in range(0, SIDE, 8) for x in range(0, SIDE, 8)]
WHOLE = shapely.box(0, 0, SIDE, SIDE)


@dataclass
class World:
    """A simulated scene, whose truth has a smooth part that no spectrum shows."""

    folder: object
    seed: int = 0
    transform: Affine = UTM
    crs: str = "EPSG:32633"

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        self.values = (0.3 + 0.03 * np.array([self.smooth(2) for _ in BANDS])).astype("f4")
        self.truth = 20 * self.values[0] + 10 * self.values[2] + 0.2 * self.smooth(4) + 0.2 * self.smooth(0)

    def smooth(self, width):
        field = gaussian_filter(self.rng.normal(size=(SIDE, SIDE)), width, mode="wrap")
        return field / field.std()

    def plots(self, count=100, within=SIDE):
        rows, columns = np.divmod(self.rng.choice(SIDE * within, count, replace=False), within)
        points = np.column_stack(self.transform @ (columns + 0.5, rows + 0.5))
        return self.values[:, rows, columns].T, self.truth[rows, columns], {"coordinates": points, "crs": self.crs}

    def fit(self, count=100, within=SIDE, given=None, **options):
        X, y, placed = self.plots(count, within)
        estimator = LVIntervalRegressor("pls", n_components=3, **options)
        return estimator.fit(X, y, wavelengths=BANDS, **placed | (given or {})).model_

    def map(self, model, values=None, **options):
        values = self.values if values is None else values
        scene = write_geotiff(self.folder / "scene.tif", values, BANDS, self.transform, self.crs)
        return predict_scene(model, lvraster.open_scene(scene), **options).compute()

    def on_earth(self, outlines):
        return list(shapely.transform(outlines, lambda xy: np.column_stack(self.transform @ xy.T)))

    def means(self, model, outlines=SQUARES, layers=None):
        zones = pd.DataFrame({"geometry": self.on_earth(outlines)})
        return zonal_means(self.map(model) if layers is None else layers, zones, model, zones_crs=self.crs)

    def covers(self, table):
        truth = of_squares(self.truth)
        return (table["lower"] <= truth) & (truth <= table["upper"])


@pytest.fixture
def world(tmp_path):
    return World(tmp_path)


def of_squares(layer):
    return np.asarray(layer, float).reshape(6, 8, 6, 8).mean(axis=(1, 3)).ravel()


def shares_by_shapely(outline, rows=range(SIDE), columns=range(SIDE)):
    x, y = np.meshgrid(columns, rows)
    return shapely.area(shapely.intersection(shapely.box(x, y, x + 1, y + 1), outline))


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans())
def test_covered_shares_are_the_areas_of_intersection(seed, on_lattice):
    corners = np.random.default_rng(seed).uniform(-2, 14, (3, 5, 2))
    one, other, hole = shapely.convex_hull(shapely.multipoints(corners.round() if on_lattice else corners))
    shape = (one | other) - hole.buffer(-1)
    expected = shares_by_shapely(shape, range(2, 9), range(1, 11))
    np.testing.assert_allclose(covered_shares(edges_of(shape), (slice(2, 9), slice(1, 11))), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("transform", "crs"),
    [(UTM, "EPSG:32633"), (ROTATED, "EPSG:32633"), (Affine(0.2, 0, 175, 0, -0.2, 70), "EPSG:4326")],
)
def test_pixels_weigh_the_area_that_they_share_with_a_zone(tmp_path, transform, crs):
    world = World(tmp_path, transform=transform, crs=crs)
    model, values = world.fit(), world.values.copy()
    values[:, 10:14, 5:20], values[1, 20:23, 10:15] = np.nan, 0.9
    ring = shapely.Point(15.3, 17.1).buffer(11) - shapely.box(12.5, 15, 16, 18.2)
    outlines = [ring, shapely.box(-5, 3.5, 20.2, 30) | shapely.box(40, 40, 44.4, 60), shapely.box(3.1, 3.1, 3.4, 3.3)]
    layers = world.map(model, values)
    table = world.means(model, outlines, layers)
    latitudes = (transform @ (0, np.arange(SIDE)[:, None] + 0.5))[1]
    for outline, (_, row) in zip(outlines, table.iterrows(), strict=True):
        shares = shares_by_shapely(outline) * np.isfinite(layers["prediction"].values)
        areas = shares * (np.cos(np.radians(latitudes)) if crs == "EPSG:4326" else 1)
        assert row["map_mean"] == pytest.approx(np.average(layers["prediction"].fillna(0), weights=areas))
        assert row["novel_share"] == pytest.approx(np.average(layers["novelty"] > 1, weights=areas))
        assert (row["pixels"], row["mapped_share"]) == pytest.approx((shares.sum(), shares.sum() / outline.area), 1e-5)
        assert (
            row["plots"]
            == shapely.contains_xy(outline, *~transform @ model.calibration.evidence.scored.plots.coordinates.T).sum()
        )
    assert table["novel_share"][0] > 0.03


def test_patches_krige_as_their_pixels_do():
    rng = np.random.default_rng(1)
    places = np.array([rng.uniform(0, 60, (2, 80)), rng.normal(size=(2, 80))])
    field = ErrorField(places, np.sin(places[0, 0] / 6) + rng.normal(0, 0.5, 80))
    ground, weights = np.mgrid[10:34, 20:44].reshape(2, -1), rng.uniform(1, 2, 576)
    pixels = np.array([ground, rng.normal(0.5, 0.4, (2, 576))])
    # The textbook's system, with a multiplier for the unknown constant, on every pixel.
    both = np.concatenate([places, pixels], axis=2)
    squares = np.square(both[..., None] - both[:, :, None]).sum(axis=1)
    curves = [
        np.eye(656),
        *(np.exp(-squares[0] / 2 / length**2) for length in (1, 3, 9, 27, 81)),
        np.exp(-squares[1] / 2),
    ]
    covariance = np.tensordot(field._variances, curves[: field._variances.size - 1] + curves[-1:], 1)
    system = np.block([[covariance[:80, :80], np.ones((80, 1))], [np.ones(80), 0]])
    expected = np.linalg.solve(system, np.r_[covariance[:80, 80:] @ weights / weights.sum(), 1])[:80]
    contrast = np.r_[expected, -weights / weights.sum()]
    deviation = field._unit * np.sqrt(contrast @ covariance @ contrast)
    zones = [Patches.of(weights, pixels, labels) for labels in (np.arange(576), ground[0] // 4 * 99 + ground[1] // 4)]
    (exact, condensed), half_widths, _ = field.krige(zones, 0.95)
    np.testing.assert_allclose(exact, expected, atol=1e-9)
    np.testing.assert_allclose(condensed, expected, atol=0.005)
    assert 1.96 < half_widths[0] / deviation < 2.2
    assert half_widths[1] == pytest.approx(half_widths[0], rel=0.05)


@pytest.mark.parametrize(
    "options",
    [{}, {"target_transform": "log", "asymmetric": True}, {"intervals": "binned"}, {"calibration": "split"}],
    ids=str,
)
def test_intervals_cover_true_means_and_plots_correct_them(tmp_path, options):
    covered, widths, errors = [], [], []
    for world in (World(tmp_path, seed) for seed in range(4)):
        model = world.fit(160, **options)
        table = world.means(model, layers=(layers := world.map(model)))
        covered.append(world.covers(table))
        widths.append(table["half_width"] / of_squares(layers["half_width"]))
        errors.append(table[["mean", "map_mean"]].to_numpy().T - of_squares(world.truth))
    corrected, plain = np.sqrt(np.square(errors).mean(axis=(0, 2)))
    assert np.mean(covered) > 0.9
    assert 0.25 < np.mean(widths) < 0.7
    assert corrected < 0.9 * plain


def test_bounds_widen_only_where_neighbours_share_both_spectra_and_errors():
    rng, cluster = np.random.default_rng(0), np.arange(10).repeat(12)
    ground = rng.uniform(0, 500, (2, 10))[:, cluster] + rng.normal(0, 2, (2, 120))
    shared, own = rng.normal(size=(5, 10))[:, cluster], rng.normal(size=(5, 120))
    field = ErrorField(np.array([ground, rng.normal(size=(2, 120))]), shared[0] + own[0] / 2)
    assert field.optimism(own[1:]) < 1.05 < 1.2 < field.optimism(shared[1:])


def test_of_too_many_rows_those_on_the_map_are_used(world, monkeypatch):
    model = world.fit(200)
    layers = world.map(model).isel(x=slice(16))
    monkeypatch.setattr(witnesses, "_MOST_ROWS", 80)
    row = world.means(model, [shapely.box(0, 0, 16, SIDE)], layers).iloc[0]
    assert row["basis"] == "plots"
    assert abs(row["mean"] - world.truth[:, :16].mean()) < row["half_width"] < 0.17 * layers["half_width"].mean()


def test_an_adapted_model_holds_at_its_site(tmp_path):
    model, covered = World(tmp_path, 9).fit(), []
    for world in (World(tmp_path, seed) for seed in range(4)):
        world.truth += 2
        X, y, placed = world.plots(25)
        table = world.means(model.adapted(X, y, **placed))
        assert table["basis"].str.startswith("plots").mean() > 0.7
        covered.append(world.covers(table))
    assert np.mean(covered) > 0.9


def test_bounds_hold_the_mean_and_its_interval(world):
    world.truth = np.clip(world.truth - 9.5, 0, None)
    table = world.means(world.fit(bounds=(0, None)))
    assert table["lower"].min() == 0
    assert np.all((table["lower"] <= table["mean"]) & (table["mean"] < table["upper"]))
    assert world.covers(table).mean() > 0.85


def test_the_level_is_the_maps(world):
    model = world.fit()
    usual, low = (world.means(model, layers=world.map(model, level=level)) for level in (None, 0.68))
    assert np.median(low["half_width"] / usual["half_width"]) == pytest.approx(0.5, abs=0.04)


def reused(world):
    X, y, placed = world.plots()
    model = LVIntervalRegressor("pls", n_components=3).fit(X, y, wavelengths=BANDS).model_
    return model.recalibrated(X, y, **placed)


def adapted_on_five(world):
    X, y, placed = world.plots(5)
    return world.fit().adapted(X, y, **placed)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda world: world.fit(given={"coordinates": None, "crs": None}), "no plot positions"),
        (lambda world: world.fit(given={"coordinates": world.rng.random((100, 2)), "crs": None}), "no CRS"),
        (lambda world: world.fit(given=world.plots()[2]), "differs from the plots' own"),
        (lambda world: world.fit(given={"sites": np.arange(100) % 3}), "share ground"),
        (reused, "fitted on its calibration plots"),
        (adapted_on_five, "fewer than 10 places"),
    ],
)
def test_plots_that_cannot_speak_leave_the_mean_of_the_bounds(world, make, reason):
    model = make(world)
    with pytest.warns(LVRasterWarning, match=reason):
        table = world.means(model, layers=(layers := world.map(model)))
    assert table["basis"].str.contains(f"^pixel bounds: .*{reason}").all()
    for column, layer in (("mean", "prediction"), ("lower", "lower"), ("upper", "upper")):
        np.testing.assert_allclose(table[column], of_squares(layers[layer]))


def test_a_map_of_another_date_is_noticed(world):
    model = world.fit()
    with pytest.warns(LVRasterWarning, match="differs from the plots' own"):
        table = world.means(model, layers=world.map(model, world.values * np.float32(1.02)))
    assert table["basis"].str.startswith("pixel bounds").all()


def test_far_and_novel_zones_are_never_narrow(world):
    model, values = world.fit(within=16), world.values.copy()
    values[1, :8, :8] = 0.9
    layers = world.map(model, values)
    table = world.means(model, [*SQUARES, WHOLE], layers)
    ratios = table["half_width"][:-1] / of_squares(layers["half_width"])
    assert table["basis"][[0, 5, 18, 36]].tolist() == [
        "pixel bounds: novel spectra",
        "pixel bounds: no plot near",
        "plots",
        "plots in part, pixel bounds for the rest",
    ]
    assert ratios[18] < 0.6 < 0.999 < ratios[[0, 5]].min()
    assert table["half_width"][36] > 0.4 * layers["half_width"].mean()


def test_positions_serve_in_any_crs_or_in_the_maps_own(tmp_path):
    points = World(tmp_path).plots()[2]["coordinates"]
    degrees = np.column_stack(Transformer.from_crs(32633, 4326, always_xy=True).transform(*points.T))
    givens = ({}, {"crs": None}, {"coordinates": degrees, "crs": 4326})
    first, *others = ((world := World(tmp_path)).means(world.fit(given=given)) for given in givens)
    assert (first["basis"] == "plots").mean() > 0.8
    for other in others:
        pd.testing.assert_frame_equal(other, first, rtol=1e-4)


def test_rows_of_one_plot_are_no_evidence_of_their_own(world):
    X, y, placed = world.plots(60)
    tables = []
    for rows in (np.arange(60), np.arange(60).repeat(4)):
        estimator = LVIntervalRegressor("pls", n_components=3, intervals="global")
        spectra = X[rows] + world.rng.normal(0, 1e-3, (rows.size, 4))
        estimator.fit(
            spectra, y[rows], groups=rows, wavelengths=BANDS, **placed | {"coordinates": placed["coordinates"][rows]}
        )
        tables.append(world.means(estimator, [WHOLE]).iloc[0])
    assert tables[0]["plots"] == tables[1]["plots"] == 60
    assert tables[1]["half_width"] > 0.85 * tables[0]["half_width"]


def test_every_form_of_a_map_gives_one_answer(tmp_path, monkeypatch):
    world = World(tmp_path, transform=ROTATED)
    model, outlines = world.fit(), [*SQUARES[:3], shapely.Point(20, 30).buffer(17)]
    layers = world.map(model)
    expected = world.means(model, outlines, layers)
    monkeypatch.setattr(gathering, "_TILE", 13)
    for name, options in (("a.tif", {}), ("b.tif", {"separate": True}), ("c.nc", {})):
        write_map(layers, tmp_path / name, **options)
    reopened = xr.open_dataset(tmp_path / "c.nc", decode_coords="all")
    for form in (tmp_path / "a.tif", tmp_path / "b.tif", str(tmp_path / "c.nc"), layers.chunk(x=20, y=7), reopened):
        pd.testing.assert_frame_equal(world.means(model, outlines, form), expected, rtol=1e-5)
    joined = world.means(model, outlines, lvraster.mosaic([layers]))
    assert joined["basis"].tolist() == expected["basis"].tolist()
    np.testing.assert_allclose(joined[["lower", "upper"]], expected[["lower", "upper"]], atol=0.06)


def test_odd_zones_keep_their_rows(world, tmp_path):
    model, square = world.fit(), shapely.box(0, 0, 8, 8)
    bow_tie = shapely.Polygon([(0, 0), (8, 8), (8, 0), (0, 8)])
    doubled = shapely.MultiPolygon([square, shapely.box(4, 0, 12, 8)])
    outlines = [
        shapely.box(90, 0, 99, 9),
        None,
        shapely.Point(3, 3),
        shapely.Polygon(),
        bow_tie,
        doubled,
        square,
        square,
    ]
    with pytest.warns(LVRasterWarning) as caught:
        table = world.means(model, outlines)
    assert table["pixels"].tolist() == [0, 0, 0, 0, 32, 96, 64, 64]
    assert table["basis"][:3].tolist() == ["none: no mapped pixel", "none: not a polygon", "none: not a polygon"]
    assert table["mean"].isna().tolist() == [True] * 4 + [False] * 4
    assert "number 5, 6" in (said := " ".join(str(found.message) for found in caught)) and "4 of 8 zones" in said
    with pytest.raises(LVRasterError, match="no polygon"):
        world.means(model, [shapely.Point(3, 3)])


def test_another_models_map_is_refused(world):
    with pytest.raises(LVRasterError, match="Give the map's own model"):
        world.means(world.fit(), layers=world.map(world.fit()))


@pytest.mark.parametrize("name", ["format1_pls_adaptive", "format1_kpls_binned", "format2_published"])
def test_models_without_plots_give_what_they_can(tmp_path, name):
    model = lvraster.load_model(ROOT / "tests" / "fixtures" / f"{name}.lvm")
    values = np.random.default_rng(0).uniform(0.1, 0.3, (model.wavelengths.size, 4, 4)).astype("f4")
    scene = lvraster.open_scene(write_geotiff(tmp_path / "scene.tif", values, model.wavelengths))
    layers = predict_scene(model, scene, input_scale=1).compute()
    zones = write_geojson(tmp_path / "zones.geojson", [shapely.box(364_000, 5_809_000, 365_000, 5_810_000)])
    row = zonal_means(layers, zones, model).iloc[0]
    np.testing.assert_allclose(
        row[["mean", "lower"]].astype(float), [layers[n].mean() for n in ("prediction", "lower")], 1e-5
    )
    assert row["basis"].startswith("pixel bounds" if model.calibration.widths else "none")
    assert np.isnan(row["novel_share"]) == (not model.has_novelty)


def test_from_an_extracted_table_to_each_kind_of_output(world, run, tmp_path):
    _, y, placed = world.plots()
    write_geotiff(tmp_path / "scene.tif", world.values, BANDS)
    write_geojson(tmp_path / "plots.geojson", shapely.points(placed["coordinates"]), lma=y.tolist())
    to_degrees = Transformer.from_crs(32633, 4326, always_xy=True).transform
    shapes = shapely.transform(
        world.on_earth([SQUARES[7], SQUARES[0] | SQUARES[9], shapely.box(90, 0, 99, 9)]),
        lambda xy: np.column_stack(to_degrees(*xy.T)),
    )
    own = {"name": ["007", "=é", None], "Mean": [1.5, 2.5, None], "fid": ["a", "a", "b"], "year": [2020, None, 2022]}
    write_geojson(tmp_path / "fields.geojson", shapes, 4326, **own)
    run("extract", "scene.tif", "--reference", "plots.geojson", "-o", "spectra.csv")
    run("fit", "spectra.csv", "--target", "lma", "--method", "pls", "--components", 3, "-o", "lma.lvm")
    assert lvraster.load_model("lma.lvm").calibration.evidence.rows.plots.crs == "EPSG:32633"
    run("predict", "scene.tif", "-m", "lma.lvm", "-o", "lma.tif")
    command = ("zonal", "lma.tif", "--zones", "fields.geojson", "-m", "lma.lvm", "-o")
    assert "2  plots" in run(*command, "out.csv").out
    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert header == ["name", "input_Mean", "fid", "year", *RESULTS, "target", "unit", "level"]
    assert [row[:4] for row in rows] == [["007", "1.5", "a", "2020"], ["'=é", "2.5", "a", ""], ["", "", "b", "2022"]]
    with rasterio.open("lma.tif") as file:
        assert float(rows[0][header.index("map_mean")]) == pytest.approx(file.read(1)[8:16, 8:16].mean())
    for name in ("out.gpkg", "out.geojson"):
        run(*command, name)
        meta, _, geometry, fields = pyogrio.raw.read(name)
        assert (list(meta["fields"]), meta["crs"], meta["dtypes"][3][:3]) == (header, "EPSG:4326", "int")
        assert shapely.area(shapely.from_wkb(geometry) ^ shapes).max() < 1e-15
        np.testing.assert_allclose(fields[4], [float(row[4] or "nan") for row in rows])
    assert "--overwrite" in run(*command, "out.csv", status=1).err
    assert "also an input" in run(*command, "fields.geojson", "--overwrite", status=1).err
    assert "must end in" in run(*command, "out.shp", status=1).err
    assert "give --zones-crs" in run(*command, "off.csv", "--zones-crs", 32633).err


def test_a_geopackages_own_ids_are_kept(world, tmp_path):
    shapes, model = shapely.to_wkb(world.on_earth(SQUARES[:2])), world.fit()
    options = {"geometry_type": "Polygon", "crs": world.crs, "layer_options": {"FID": "parcel"}}
    pyogrio.raw.write(tmp_path / "fields.gpkg", shapes, [np.array([17, 40])], ["parcel"], **options)
    assert zonal_means(world.map(model), tmp_path / "fields.gpkg", model)["parcel"].tolist() == [17, 40]


def test_stacked_tables_of_two_crss_keep_their_places():
    x, y = Transformer.from_crs(32633, 32632, always_xy=True).transform(364_030, 5_810_000)
    columns = {
        "v": [1, 2],
        "scene_x": [364_000, x],
        "scene_y": [5_810_000, y],
        "scene_crs": ["EPSG:32633", "EPSG:32632"],
    }
    frame = pd.DataFrame(columns | {centre: [centre / 3000, centre / 2000] for centre in BANDS})
    rows = lvraster.measurements(lvraster.read_table(frame), "v")
    assert rows.crs == "EPSG:32633"
    np.testing.assert_allclose(rows.coordinates, [[364_000, 5_810_000], [364_030, 5_810_000]], atol=0.01, rtol=0)
