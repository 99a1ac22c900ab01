"""Blind restoration of fields that NumPy drew."""

import json

import jax
import numpy as np
import pytest
import scipy
from typer.testing import CliRunner

import jaxfields as jf
from benchmarks.surfaces import surface
from jaxfields.cli import app
from jaxfields.io.georeference import Georeference
from jaxfields.io.write import write_array
from tests.conditioning.test_conditioning import fbf
from tests.conditioning.test_posterior import drawn, general

KEY = jax.random.key(0)
TRUTH = surface(0, 0.7, size=144)
NOISE = np.random.default_rng(1).normal(size=TRUTH.shape)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def covered(restored, truth):
    return np.abs(restored.mean - truth) < 1.96 * np.sqrt(restored.variance)


def test_noise_and_holes_go_and_the_intervals_cover():
    damaged = TRUTH + 1.5 * NOISE
    best_filter = min(rms(scipy.ndimage.gaussian_filter(damaged, width)[:60] - TRUTH[:60]) for width in (0.7, 1, 1.4))
    damaged[90:110, 30:70] = np.nan
    restored = jf.restore(damaged)
    assert restored.nugget == pytest.approx(1.5**2, rel=0.15)
    assert rms(restored.mean[:60] - TRUTH[:60]) < 1.02 * best_filter  # which was tuned with the truth
    assert 0.92 < covered(restored, TRUTH).mean() < 0.975
    assert restored.variance[100, 50] > 3 * restored.variance[30, 50]


@pytest.mark.thorough
@pytest.mark.parametrize(("missing", "unit"), [(0.5, 1.0), (0.8, 1e-9)])
def test_the_noise_is_found_among_scattered_holes(missing, unit):
    holes = np.random.default_rng(2).random(TRUTH.shape) < missing
    restored = jf.restore(np.where(holes, np.nan, unit * (TRUTH + NOISE)))
    assert restored.nugget / unit**2 == pytest.approx(1, rel=0.25)
    for where in (holes, ~holes):
        assert 0.9 < covered(restored, unit * TRUTH)[where].mean() < 0.98


@pytest.mark.thorough
@pytest.mark.parametrize("deblur", [True, 1.5])
def test_a_blur_is_undone(deblur):
    blurred = scipy.ndimage.gaussian_filter(TRUTH, 1.5) + 0.05 * NOISE
    restored = jf.restore(blurred, deblur=deblur)
    assert float(restored.blur) == pytest.approx(1.5, rel=0.1)
    assert rms(restored.mean - TRUTH) < 0.8 * rms(blurred - TRUTH)
    assert 0.9 < covered(restored, TRUTH).mean() < 0.985


@pytest.mark.thorough
def test_zoomed_samples_keep_each_cell_and_have_the_surface_s_own_roughness():
    truth = surface(0, 0.7, size=144, cell_means=True)
    coarse = truth.reshape(48, 3, 48, 3).mean((1, 3))
    restored = jf.restore(coarse, spacing=3.0, zoom=3, keep_measured=True)
    samples = np.asarray(restored.sample(KEY, n=2))
    assert restored.grid == jf.Grid((144, 144), 1.0, -1.0)
    np.testing.assert_allclose(samples.reshape(2, 48, 3, 48, 3).mean((2, 4)), [coarse, coarse], atol=1e-3)
    assert rms(np.diff(samples, 2)) == pytest.approx(rms(np.diff(truth, 2)), rel=0.15)
    assert rms(restored.mean - truth) < rms(scipy.ndimage.zoom(coarse, 3, mode="reflect", grid_mode=True) - truth)


@pytest.mark.thorough
def test_a_zoomed_series_has_the_dense_posterior():
    nodes, matrix = 1.0 + np.arange(240)[:, None], np.repeat(np.eye(80), 3, 1) / 3
    values = matrix @ drawn(fbf(0.6)(nodes, nodes))
    mean, covariance = general(fbf(0.6)(nodes, nodes), matrix, values, 0.05, np.ones((240, 1)))
    restored = jf.restore(values, jf.FBF(0.6), 3.0, 0.05, zoom=3)
    assert rms((restored.mean - mean) / np.sqrt(np.diag(covariance))) < 0.02
    assert rms(np.log(restored.variance / np.diag(covariance))) < 0.1


@pytest.mark.thorough
def test_the_intervals_follow_the_local_amplitude():
    amplitude = np.exp(np.tanh((np.arange(144) - 72) / 6))
    truth = amplitude * (TRUTH - scipy.ndimage.gaussian_filter(TRUTH, 6))
    holes = np.kron(np.random.default_rng(0).random((48, 48)) < 0.2, np.ones((3, 3), bool))
    inside = covered(jf.restore(np.where(holes, np.nan, truth), keep_measured=True), truth)
    for side in (np.s_[:, :60], np.s_[:, 84:]):
        assert 0.9 < inside[side][holes[side]].mean() < 0.985


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (np.full((20, 20), np.nan), {}, "all are missing"),
        (TRUTH, {"zoom": 100}, "zoom of 100"),
        (TRUTH, {"zoom": 0}, "zoom"),
        (TRUTH, {"keep_measured": True, "deblur": True}, "neither deblur"),
        (TRUTH[:4, :4], {}, "give a model"),
        (TRUTH, {"model": jf.BrownianSheet(), "zoom": 2}, "spectral density"),
    ],
)
def test_what_cannot_be_restored_is_named(data, options, words):
    with pytest.raises(ValueError, match=words):
        jf.restore(data, **options)


@pytest.mark.thorough
def test_the_command_keeps_the_georeference_and_overwrites_nothing(tmp_path):
    pytest.importorskip("rasterio")
    place = Georeference('LOCAL_CS["site",UNIT["metre",1]]', (4.0, 0, 100.0, 0, -4.0, 500.0), (4.0, 4.0))
    heights = np.where(np.eye(48), np.nan, TRUTH[:48, :48])
    write_array(tmp_path / "map.tif", heights, jf.Grid((48, 48), 4.0), False, value_unit="m", georeference=place)
    arguments = ["restore", str(tmp_path / "map.tif"), str(tmp_path / "fine.tif"), "--zoom", "2", "--samples", "1"]
    done = CliRunner().invoke(app, arguments)
    assert done.exit_code == 0, done.output
    for name in ("fine.tif", "fine-std.tif", "fine-sample-1.tif"):
        written = jf.read(tmp_path / name)
        assert (written.values.shape, written.value_unit, written.missing.any()) == ((96, 96), "m", False)
        assert written.georeference.transform == (2.0, 0, 100.0, 0, -2.0, 500.0)
    assert (tmp_path / "fine-figure.png").stat().st_size > 10_000
    assert json.loads((tmp_path / "fine.tif.json").read_text())["version"] == 1
    assert "--overwrite" in CliRunner().invoke(app, arguments).output
