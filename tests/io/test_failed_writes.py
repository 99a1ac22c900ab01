"""A write that fails at any point keeps the old files, and names the output and the cause."""

import contextlib
import os
import signal

import numpy as np
import pytest
import rasterio
from matplotlib.figure import Figure
from typer.testing import CliRunner

import jaxfields as jf
from jaxfields.cli import app
from jaxfields.cli.figures import save_figure
from jaxfields.io.atomic import atomic_file
from jaxfields.io.georeference import Georeference
from jaxfields.io.write import write_array

resource = pytest.importorskip("resource")

FIELD = np.random.default_rng(0).normal(size=(70, 70))
PLACE = Georeference(rasterio.CRS.from_epsg(32631).to_wkt(), (1, 0, 5e5, 0, -1, 4e6), (1.0, 1.0))


def field(path, **options):
    write_array(path, FIELD, jf.Grid(FIELD.shape), True, unit="m", value_unit="m", **options)


def figure(path):
    page = Figure()
    page.subplots().plot(FIELD[0])
    save_figure(path, page, True)


WRITERS = {
    **{f"a.{suffix}": field for suffix in ("npy", "tif", "png", "asc", "sdf", "gsf")},
    "map.tif": lambda path: field(path, georeference=PLACE),
    **{f"figure.{suffix}": figure for suffix in ("png", "pdf", "svg")},
    "model.json": lambda path: jf.save_model(path, jf.FBF(0.3), overwrite=True),
}


@contextlib.contextmanager
def disk_of(size):
    handler, limits = signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_keeps_the_old_file_and_its_permissions(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    size = path.stat().st_size
    path.write_bytes(b"old")
    path.chmod(0o640)
    for limit in (0, 9, size // 2, max(size - 1000, 1), size - 20):
        with pytest.raises(OSError, match=f"too large.*{name}"), disk_of(limit):
            WRITERS[name](path)
        assert contents(tmp_path) == {name: b"old"}
    WRITERS[name](path)
    assert (path.stat().st_mode & 0o777, path.stat().st_size > 3) == (0o640, True)


def test_an_error_that_a_library_swallows_still_counts(tmp_path):
    with pytest.raises(OSError, match="too large"), disk_of(10), atomic_file(tmp_path / "a", False) as file:  # noqa: SIM117
        with contextlib.suppress(OSError):
            file.write(bytes(10**6))
    assert contents(tmp_path) == {}


def test_a_field_and_its_record_are_replaced_together(tmp_path):
    line = ["simulate", str(tmp_path / "a.npy"), "--hurst", "0.5", "--shape", "8", "--overwrite"]
    assert CliRunner().invoke(app, line).exit_code == 0
    before = contents(tmp_path)
    assert len(before["a.npy"]) < 200 < len(before["a.npy.json"])
    with disk_of(200):
        run = CliRunner().invoke(app, [*line, "--seed", "1"])
    assert (run.exit_code, contents(tmp_path)) == (1, before)
    assert "a.npy.json: File too large" in run.output


def test_a_full_disk_names_the_store(tmp_path):
    jf.write_ensemble(tmp_path / "warm.zarr", jf.FBF(0.5), jf.Grid(512), 4, chunk_size=4)
    for limit in (0, 100, 4000):
        with pytest.raises(OSError, match=r"too large.*resume.*out\.zarr'"), disk_of(limit):
            jf.write_ensemble(tmp_path / "out.zarr", jf.FBF(0.5), jf.Grid(512), 4, chunk_size=4)
    jf.write_ensemble(tmp_path / "out.zarr", jf.FBF(0.5), jf.Grid(512), 4, chunk_size=4)
    assert contents(tmp_path / "out.zarr/field/c/0") == contents(tmp_path / "warm.zarr/field/c/0")


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "a.json")
    with pytest.raises(OSError, match="pipe"):
        jf.save_model(tmp_path / "a.json", jf.FBF(0.3), overwrite=True)
