import numpy as np
import pytest
import scipy.stats
import zarr
from typer.testing import CliRunner

import jaxfields as jf
from jaxfields.cli import app


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxfields.cli.running._keep_compiled_code", lambda: None)


def run(line, code=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


@pytest.mark.thorough
def test_tiles_have_no_seam_and_are_not_mixed_with_other_fields():
    jf.save_model("model.json", jf.FBF(0.5))
    settings = "--shape 32 --spacing 0.5 --chunk-size 64"
    run(f"ensemble model.json tiles.zarr {settings} -n 256 --periodic")
    tiles = zarr.open_group("tiles.zarr")["field"][:]
    # A Brownian bridge of length 16 has steps of variance 0.5 (1 − 0.5 / 16), across its seam too.
    seams = (tiles[:, 0] - tiles[:, -1]) ** 2
    assert abs(seams.mean() - 0.5 * 31 / 32) < 4 * scipy.stats.sem(seams) < 0.25
    assert "periodic" in run(f"ensemble model.json tiles.zarr {settings} -n 300", code=1).stderr

    run("simulate tile.npy --model model.json --shape 32 --spacing 0.5 --periodic")
    run("ensemble tile.npy.json again.zarr --chunk-size 64 -n 2")  # the record says that it tiles
    np.testing.assert_allclose(zarr.open_group("again.zarr")["field"][:], tiles[:2], atol=1e-5)


@pytest.mark.slow
def test_a_model_that_analyze_saved_gives_fields_with_the_data_s_steps():
    walk = 3 * np.random.default_rng(0).normal(size=2048).cumsum()
    jf.analyze(walk, 0.25).save_model("fitted.json")
    run("ensemble fitted.json out.zarr -n 16 --chunk-size 16")
    stored = zarr.open_group("out.zarr")
    np.testing.assert_array_equal(stored["axis_0"][:], 0.25 * np.arange(2048))
    # The data give their own steps' deviation to 1.6%.
    assert np.diff(stored["field"][:]).std() == pytest.approx(3, rel=0.07)
