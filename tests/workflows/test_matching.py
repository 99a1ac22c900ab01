import json

import jax
import numpy as np
import pytest
import scipy
from typer.testing import CliRunner

import jaxfields as jf
from benchmarks.scores import copying, scores
from jaxfields.cli import app
from jaxfields.io.models import document, from_document
from jaxfields.workflows.matching import matched

KEY, RANDOM = jax.random.key(0), np.random.default_rng(0)
SIDE = 120  # of the draws: three octaves, which compile sooner than five
# Cells with sharp walls, which no Gaussian field has.
CELLS = scipy.ndimage.distance_transform_edt(RANDOM.random((128, 128)) > 0.01)
# A sawtooth under noise: it climbs slowly and drops at once, which neither its spectrum nor its histogram shows.
TEETH = 1e-6 * (RANDOM.exponential(0.12, 256).cumsum() % 1 + 0.01 * RANDOM.normal(size=256) + 3)


def run(line):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture(scope="module")
def teeth():
    return jf.analyze(TEETH)


@pytest.mark.thorough
def test_a_profile_gets_its_shape_and_reports_progress(teeth):
    reports = []
    draws = np.asarray(
        jf.look_alike(KEY, teeth, "texture", SIDE, 2, progress=lambda *both: reports.append(both)), float
    )
    assert scipy.stats.skew(np.diff(draws), axis=None) < -4 * (6 / draws.size) ** 0.5  # a Gaussian field's error
    np.testing.assert_allclose(np.diff(draws).std(1), np.diff(TEETH).std(), rtol=0.15)
    assert scipy.stats.wasserstein_distance(draws[0], TEETH) < 0.03 * TEETH.std()
    assert abs(np.corrcoef(np.diff(draws))[0, 1]) < 4 / SIDE**0.5
    assert reports == sorted(reports)
    assert reports[-1][0] == reports[-1][1]


@pytest.mark.thorough
@pytest.mark.parametrize("match", ["histogram", "texture"])
def test_a_saved_model_draws_what_look_alike_does(teeth, match, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxfields.cli.running._keep_compiled_code", lambda: None)
    np.save("teeth.npy", TEETH)
    run(f"analyze teeth.npy --match {match} --save-model model.json")
    assert ("misses the spectrum" in run("simulate twin.npy --model model.json --shape 120")) == (match == "histogram")
    twin = np.load("twin.npy")
    np.testing.assert_allclose(twin, jf.look_alike(KEY, teeth, match, SIDE), rtol=1e-4)
    assert scipy.stats.wasserstein_distance(twin, TEETH) < 0.03 * TEETH.std()


def test_a_texture_is_checked_when_it_is_planned_and_read(teeth):
    model, _ = teeth.for_look_alikes("texture")
    assert [jf.plan(model, jf.Grid(64), periodic=tiles).is_periodic for tiles in (False, True)] == [False, True]
    for grid, words in [(jf.Grid(64, 2.0), "spacing of its data"), (jf.Grid(8), "16 points")]:
        with pytest.raises(ValueError, match=words):
            jf.plan(model, grid)
    stored = json.loads(json.dumps(document(model)))
    stored["model"]["statistics"]["version"] = 2
    with pytest.raises(ValueError, match="version 2"):
        from_document(stored)


def test_two_valued_data_keep_their_values():
    found = matched(1.0 * (CELLS > 4), jf.FBF(0.5), 0.0, "histogram").distribution
    assert (found.fraction, found.low, found.high) == (pytest.approx(np.mean(CELLS > 4)), 0, 1)


def test_wild_values_inside_a_hole_stay_out_of_the_histogram():
    data = CELLS.copy()
    data[40:80, 40:80] = np.nan
    data[44:76:4, 44:76:4] = 1000
    model = matched(data, jf.FBF(0.5), 0.0, "histogram")
    draw = jf.sample(KEY, model, jf.Grid(data.shape))
    assert scipy.stats.wasserstein_distance(draw.ravel(), data[data < 1000]) < 0.03 * CELLS.std()


def test_a_histogram_that_spoils_the_roughness_is_reported():
    walk = np.random.default_rng(0).normal(size=512).cumsum()
    walk[250:260], walk[260:290], walk[290:300] = np.nan, walk[260:290] + 3000, np.nan
    with pytest.warns(UserWarning, match="times as rough"):
        jf.look_alike(KEY, jf.analyze(walk), "histogram")


@pytest.mark.thorough
def test_grooves_too_sharp_for_the_default_tolerance_get_their_histogram():
    random = np.random.default_rng(0)
    data = np.sin(np.arange(75) / 3.5) ** 2 + 0.02 * scipy.ndimage.gaussian_filter(random.normal(size=(256, 75)), 0.7)
    model, saved = jf.analyze(data).for_look_alikes("histogram")
    draw = jf.sample(KEY, model, jf.plan(model, jf.Grid(data.shape), method=saved["method"]))
    assert scores(data, [draw]).histogram < 0.03


@pytest.mark.parametrize("match", ["histogram", "texture"])
@pytest.mark.parametrize(
    ("data", "words"),
    [(CELLS[:6, :6], "too small"), (np.ones((32, 32)), "constant"), (np.where(CELLS < 2, CELLS, np.nan), "holes")],
)
def test_unusable_data_are_refused(data, words, match):
    with pytest.raises(ValueError, match=words):
        matched(data, jf.FBF(0.5), 0.0, match)


def test_the_scores_know_a_copy_and_a_gain():
    assert scores(CELLS, [CELLS]) == pytest.approx((1, 0, 0, 1))
    assert scores(CELLS, [2 * CELLS])[::2] == pytest.approx((4, 0))


@pytest.fixture(scope="module")
def tiled_cells():
    data = CELLS.copy()
    data[40:60, 70:100] = np.nan
    report = jf.analyze(data)
    tiles = np.asarray(jf.look_alike(KEY, report, "texture", (128, 160), 2, periodic=True))
    return tiles, scores(data, tiles), scores(data, [jf.look_alike(KEY, report)])


@pytest.mark.slow
def test_an_image_with_holes_gives_a_larger_tile_without_copying(tiled_cells):
    tiles, found, _ = tiled_cells
    assert found.roughness < 1.15  # looser than at 256², since 128² holds few of the longest lags
    assert found.histogram < 0.03
    assert max(found.copying, copying(*tiles)) < 0.1
    assert np.abs(tiles[:, 0] - tiles[:, -1]).mean() < 1.5 * np.abs(np.diff(tiles, axis=1)).mean()


@pytest.mark.slow
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="sharp walls are only half matched: the ratio is 0.54")
def test_a_texture_has_the_shape_of_sharp_walls(tiled_cells):
    _, found, gaussian = tiled_cells
    assert found.shape < 0.4 * gaussian.shape


@pytest.mark.slow
@pytest.mark.parametrize("match", ["histogram", "texture"])
def test_ensembles_and_jit_draw_look_alikes(teeth, match, tmp_path, monkeypatch):
    import xarray

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxfields.cli.running._keep_compiled_code", lambda: None)
    teeth.save_model("model.json", match=match)
    run("ensemble model.json out.zarr -n 2 --shape 120 --chunk-size 2")
    stored = next(part.values for part in xarray.open_zarr("out.zarr", consolidated=False).values() if part.ndim == 2)
    for draw in (*stored, jax.jit(lambda key: jf.look_alike(key, teeth, match, SIDE))(KEY)):
        assert scipy.stats.wasserstein_distance(draw, TEETH) < 0.03 * TEETH.std()
