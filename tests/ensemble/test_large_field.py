import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray

import jaxfields as jf

MODEL, GRID = jf.FBF(0.7), jf.Grid(250, 0.5, -20.0)


def opened(path):
    return xarray.open_zarr(path, consolidated=False).load()


def expected():
    return jf.sample(jax.random.key(3), MODEL, jf.plan(MODEL, GRID, unbounded=True))


def test_a_stopped_run_resumes_and_a_torn_tile_is_drawn_again(tmp_path):
    def stop(done, total):
        if done == 4:
            raise KeyboardInterrupt

    path, drawn = tmp_path / "field.zarr", []
    with pytest.raises(KeyboardInterrupt):
        jf.write_field(path, MODEL, GRID, 3, tile=41, progress=stop)
    assert opened(path).done.values.tolist() == [1, 1, 1, 1, 0, 0, 0]
    (path / "field" / "c" / "1").write_bytes(b"torn")
    jf.write_field(path, MODEL, GRID, 3, tile=41, progress=lambda done, total: drawn.append(done))
    assert drawn == [2, 5, 6, 7]
    np.testing.assert_allclose(opened(path).field, expected(), atol=1e-4)
    np.testing.assert_array_equal(opened(path).axis_0, GRID.axes()[0])
    assert (opened(path).attrs["format"], opened(path).attrs["version"]) == ("jaxfields-field", 1)
    with pytest.raises(ValueError, match="another seed"):
        jf.write_field(path, MODEL, GRID, 4, tile=41)


def test_a_disk_that_is_too_small_and_a_foreign_folder_are_left_untouched(tmp_path, monkeypatch):
    (tmp_path / "mine.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="not a jaxfields field"):
        jf.write_field(tmp_path, MODEL, GRID, tile=41)
    usage = shutil.disk_usage(tmp_path)._replace(free=10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(OSError, match=r"needs 4\.3 GB more, and the disk has 1\.0 GB"):
        jf.write_field(tmp_path / "large.zarr", MODEL, jf.Grid((2**15, 2**15)))
    assert os.listdir(tmp_path) == ["mine.txt"]


@pytest.mark.slow
def test_two_hosts_write_the_field_of_one(tmp_path):
    script = (
        "import sys, jax, jaxfields as jf\n"
        "jax.process_index, jax.process_count = lambda: int(sys.argv[2]), lambda: 2\n"
        "jf.write_field(sys.argv[1], jf.FBF(0.7), jf.Grid(250, 0.5, -20.0), 3, tile=10)"
    )
    hosts = [subprocess.Popen([sys.executable, "-c", script, tmp_path / "field.zarr", host]) for host in "01"]
    assert [host.wait(200) for host in hosts] == [0, 0]
    np.testing.assert_allclose(opened(tmp_path / "field.zarr").field, expected(), atol=1e-4)


def test_the_command(tmp_path):
    from typer.testing import CliRunner

    from jaxfields.cli import app

    done = CliRunner().invoke(app, ["simulate", str(tmp_path / "a.zarr"), "--hurst", "0.7", "--shape", "41"])
    assert done.exit_code == 0, done.output
    window = jf.sample(jax.random.key(0), MODEL, jf.plan(MODEL, jf.Grid(41), unbounded=True))
    np.testing.assert_array_equal(opened(tmp_path / "a.zarr").field, window)
