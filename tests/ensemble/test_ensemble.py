import concurrent.futures
import errno
import json
import os
import pathlib
import shutil
import signal
import socket
import subprocess
import sys
import time
import uuid

import filelock
import fsspec
import jax
import numpy as np
import pytest
import scipy.stats
import xarray
import zarr

import jaxfields as jf
from jaxfields.ensemble import places, writing
from jaxfields.numerics.notices import FieldWarning

KEY, MODEL, GRID = jax.random.key(3), jf.FBF(0.5), jf.Grid(32, 0.5)
VARY = {"hurst": (0.2, 0.8)}
SETTINGS = {"seed": 3, "vary": VARY, "chunk_size": 4}
RELEASED = pathlib.Path(__file__).parent / "fixtures" / "ensemble-1.zarr"


def load(path):
    return xarray.open_zarr(path, consolidated=False, chunks=None).load()


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.fixture(scope="module")
def reference():
    return next(jf.batches(KEY, MODEL, GRID, 600, vary=VARY))


def assert_complete(path, reference, n):
    data = load(path)
    assert data.done.values.tolist() == [1] * n
    np.testing.assert_allclose(data.field, reference.fields[:n], atol=1e-4)
    np.testing.assert_allclose(data.hurst, reference.parameters["hurst"][:n], rtol=1e-6)


def command(tmp_path, n, *options, start=("-m", "jaxfields"), **environment):
    if not (tmp_path / "model.json").exists():
        jf.save_model(tmp_path / "model.json", MODEL)
    arguments = ["--shape", "32", "--spacing", "0.5", "--seed", "3", "--vary", "hurst=0.2:0.8", "--chunk-size", "4"]
    line = [sys.executable, *start, "ensemble", "model.json", "out.zarr", "-n", str(n), *arguments, *options]
    return subprocess.Popen(line, cwd=tmp_path, env=os.environ | environment)


def test_each_field_is_drawn_with_its_own_parameters(reference):
    hurst = np.asarray(reference.parameters["hurst"])
    assert scipy.stats.kstest(hurst, "uniform", (0.2, 0.6)).pvalue > 1e-4
    np.testing.assert_allclose(reference.fields[5], jf.sample(KEY, jf.FBF(hurst[5]), GRID, n=6)[5], atol=1e-4)


def test_batches_do_not_depend_on_their_size_or_start(reference):
    stream = list(jf.batches(KEY, MODEL, GRID, 4, n=6, start=7, vary=VARY))
    assert np.concatenate([batch.indices for batch in stream]).tolist() == list(range(7, 13))
    np.testing.assert_allclose(np.concatenate([batch.fields for batch in stream]), reference.fields[7:13], atol=1e-4)
    np.testing.assert_allclose(
        next(jf.batches(KEY, MODEL, GRID, 6)).fields, jf.sample(KEY, MODEL, GRID, n=6), atol=1e-5
    )


def test_a_store_opens_in_xarray_and_extends(tmp_path, reference):
    for n in (6, 13, 5):
        jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, n, **SETTINGS)
    assert_complete(tmp_path / "out.zarr", reference, 13)
    data = load(tmp_path / "out.zarr")
    assert (data.attrs["seed"], data.attrs["version"], data.attrs["model"]["model"]["type"]) == (3, 1, "FBF")
    np.testing.assert_array_equal(data.axis_0, GRID.axes()[0])


def test_a_released_store_opens_and_extends(tmp_path, reference):
    shutil.copytree(RELEASED, tmp_path / "out.zarr")
    assert load(tmp_path / "out.zarr").field.shape == (6, 32)
    jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 9, **SETTINGS)
    assert_complete(tmp_path / "out.zarr", reference, 9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": jf.FBF(0.5, 2.0)}, "another model"),
        ({"seed": 4}, "another seed"),
        ({"vary": {"hurst": (0.1, 0.8)}}, "another vary"),
        ({"stream": "other"}, "another stream"),
    ],
)
def test_another_ensemble_is_refused_and_left_untouched(change, message, tmp_path, monkeypatch):
    shutil.copytree(RELEASED, tmp_path / "out.zarr")
    before, arguments = contents(tmp_path), {"model": MODEL, **SETTINGS, **change}
    if "stream" in arguments:
        monkeypatch.setattr("jaxfields.ensemble.identity.STREAM", arguments.pop("stream"))
    with pytest.raises(ValueError, match=message):
        jf.write_ensemble(tmp_path / "out.zarr", where=GRID, n=20, **arguments)
    assert contents(tmp_path) == before


def test_a_changed_function_of_parameters_is_refused(tmp_path):
    def prior(top):
        return lambda key: {"scale": jax.random.uniform(key, minval=1, maxval=top)}

    jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 4, vary=prior(2), chunk_size=4)
    assert 1 < load(tmp_path / "out.zarr").scale.min() < 2
    with pytest.raises(ValueError, match="function of parameters"):
        jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 8, vary=prior(3), chunk_size=4)


def test_a_full_disk_loses_no_finished_chunk(tmp_path, reference, monkeypatch):
    write = zarr.Array.__setitem__

    def fill_up(array, span, values):
        if array.basename == "hurst" and span.start == 8:
            raise OSError(28, "No space left on device")
        write(array, span, values)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", fill_up)
        with pytest.raises(OSError, match=r"No space left.*resume"):
            jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 20, **SETTINGS)
    data = load(tmp_path / "out.zarr")
    assert data.done.values.tolist() == [1] * 8 + [0] * 12
    assert np.isnan(data.field[12:]).all()
    first = tmp_path / "out.zarr/field/c/0/0"
    written = first.stat().st_mtime_ns
    jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 20, **SETTINGS)
    assert_complete(tmp_path / "out.zarr", reference, 20)
    assert first.stat().st_mtime_ns == written


@pytest.mark.thorough
def test_a_killed_run_on_three_devices_resumes_on_one(tmp_path, reference):
    with command(tmp_path, 600, JAX_NUM_CPU_DEVICES="3") as process:
        while not (tmp_path / "out.zarr/done/c/5").exists() and process.poll() is None:
            time.sleep(0.002)
        process.send_signal(signal.SIGKILL)
    data = load(tmp_path / "out.zarr")
    assert 24 <= data.done.sum() < 600
    assert np.isnan(data.field[-1]).all()
    jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 600, **SETTINGS)
    assert_complete(tmp_path / "out.zarr", reference, 600)


# The command, on a host that dies at its third chunk. The other stalls for longer than JAX would let it outlive that.
DYING_HOST = """
import functools, os, time, jax
from jaxfields import cli
from jaxfields.ensemble.store import Store
jax.distributed.initialize = functools.partial(jax.distributed.initialize, heartbeat_timeout_seconds=2)
def write(store, chunk, *rest, usual=Store.write):
    if chunk == 4 and os.environ["JAX_PROCESS_ID"] == "0":
        os._exit(9)
    time.sleep(8 * (chunk == 3))
    usual(store, chunk, *rest)
Store.write = write
cli.main()
"""


@pytest.mark.thorough
def test_a_host_outlives_the_coordinator_and_finishes_its_share(tmp_path, reference):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    cluster = {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address, "JAX_NUM_PROCESSES": "2"}
    # With every setting given, JAX looks for no cluster.
    cluster |= {"JAX_NUM_CPU_DEVICES": "2", "JAX_LOCAL_DEVICE_IDS": "0", "no_proxy": "127.0.0.1"}
    processes = [
        command(tmp_path, 30, "--distributed", start=("-c", DYING_HOST), JAX_PROCESS_ID=str(index), **cluster)
        for index in (0, 1)
    ]
    try:
        assert [process.wait(240) for process in processes] == [9, 0]
    finally:
        for process in processes:
            process.kill()
    assert_complete(tmp_path / "out.zarr", reference, 30)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"vary": {"angle": (0, 1)}}, ValueError, "from hurst, scale"),
        ({"vary": {"hurst": (0.8, 0.2)}}, ValueError, "low ≤ high"),
        ({"vary": {"hurst": 0.3}}, ValueError, r"\(low, high\)"),
        ({"vary": {"hurst": (1.1, 2)}, "chunk_size": 4}, ValueError, "out of range"),
        ({"vary": lambda key: 0.3}, TypeError, "return a dict"),
        ({"seed": -1}, ValueError, "seed"),
        ({"n": 2**40}, ValueError, "past the limit"),
    ],
)
def test_bad_requests_leave_nothing_behind(options, error, message, tmp_path):
    with pytest.raises(error, match=message):
        jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, **{"n": 4, **options})
    assert list(tmp_path.iterdir()) == []


def test_another_folder_is_not_taken_over(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="not a jaxfields ensemble"):
        jf.write_ensemble(tmp_path, MODEL, GRID, 4, **SETTINGS)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_the_share_of_a_host_that_has_stopped_is_taken_over(tmp_path, reference, monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 14, **SETTINGS)
    assert_complete(tmp_path / "out.zarr", reference, 14)


@pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
def test_a_consolidated_store_never_shrinks_and_its_readers_see_it_grow(tmp_path, reference):
    jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 4, **SETTINGS)
    zarr.consolidate_metadata(tmp_path / "out.zarr")
    stale = (tmp_path / "out.zarr/zarr.json").read_bytes()
    jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 12, **SETTINGS)
    assert xarray.open_zarr(tmp_path / "out.zarr", consolidated=True).sizes["sample"] == 12
    (tmp_path / "out.zarr/zarr.json").write_bytes(stale)  # as release 0.1.0 left it
    jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 8, **SETTINGS)
    assert_complete(tmp_path / "out.zarr", reference, 12)
    assert xarray.open_zarr(tmp_path / "out.zarr", consolidated=True).sizes["sample"] == 12


@pytest.fixture(params=["folder", "file", "memory"])
def place(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "out.zarr"
    yield {"folder": folder, "file": f"file://{folder}", "memory": f"memory://{uuid.uuid4().hex}/out.zarr"}[
        request.param
    ]
    assert [path.name for path in tmp_path.iterdir()] == ([] if request.param == "memory" else ["out.zarr"])


def test_any_place_is_extended_and_guarded(place, reference):
    for n in (6, 13, 5):
        jf.write_ensemble(place, MODEL, GRID, n, **SETTINGS)
    with pytest.raises(ValueError, match="another seed"):
        jf.write_ensemble(place, MODEL, GRID, 20, **SETTINGS | {"seed": 4})
    assert_complete(place, reference, 13)


def test_a_slow_short_run_spoils_nothing_that_a_longer_one_wrote_meanwhile(place, reference):
    def interrupt(done, total):
        if done == 1:
            jf.write_ensemble(place, MODEL, GRID, 19, **SETTINGS)

    jf.write_ensemble(place, MODEL, GRID, 10, progress=interrupt, **SETTINGS)
    assert_complete(place, reference, 19)


def test_runs_that_start_together_on_one_folder_are_safe(tmp_path, reference):
    def run(n):
        jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, n, **SETTINGS)

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(run, (9, 30, 22, 3)))
    assert_complete(tmp_path / "out.zarr", reference, 30)


def test_other_data_at_a_url_is_not_taken_over():
    url = f"memory://{uuid.uuid4().hex}"
    zarr.create_array(url, name="mine", data=np.arange(3))
    with pytest.raises(FileExistsError, match="not a jaxfields ensemble"):
        jf.write_ensemble(url, MODEL, GRID, 4, **SETTINGS)
    assert list(zarr.open_group(url)) == ["mine"]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows flushes no folder")
def test_data_and_their_names_are_flushed_before_done_is_written(tmp_path, monkeypatch):
    store, flushed, sync = tmp_path / "out.zarr", set(), os.fsync

    def record(descriptor):
        sync(descriptor)
        if not (store / "done/c/0").exists():
            flushed.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", record)
    jf.write_ensemble(store, MODEL, GRID, 4, **SETTINGS)
    needed = ["field/c/0/0", "field/c/0", "field/c", "field", "hurst/c/0", "hurst/c", "zarr.json", ".", ".."]
    assert [name for name in needed if (store / name).stat().st_ino not in flushed] == []


def test_a_store_of_a_release_with_other_numbers_keeps_them_and_says_so(tmp_path, reference):
    store = shutil.copytree(RELEASED, tmp_path / "out.zarr")
    group = zarr.open_group(store)
    marks = group.attrs["fingerprint"]
    group["field"][:] = theirs = -group["field"][:]  # another draw of the same law
    group.attrs.update(stream="threefry-box-muller-1: older", fingerprint=[-x for x in marks[:16]] + marks[16:])
    jf.write_ensemble(store, MODEL, GRID, 6, **SETTINGS)  # nothing to add, so nothing to say
    with pytest.warns(FieldWarning, match="from field 6") as caught:
        jf.write_ensemble(store, MODEL, GRID, 9, **SETTINGS)
    assert caught[0].message.kind == "other-release"
    jf.write_ensemble(store, MODEL, GRID, 14, **SETTINGS)
    data = load(store)
    np.testing.assert_array_equal(data.field[:6], theirs)
    np.testing.assert_allclose(data.field[6:], reference.fields[6:14], atol=1e-4)
    np.testing.assert_allclose(data.hurst, reference.parameters["hurst"][:14], rtol=1e-6)
    assert [record["first"] for record in data.attrs["continued"]] == [6]


def test_a_machine_that_draws_other_numbers_resumes_and_says_so(tmp_path):
    jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 4, **SETTINGS)
    metadata = json.loads((tmp_path / "out.zarr/zarr.json").read_text())
    metadata["attributes"]["fingerprint"][3] += 0.5
    metadata["attributes"]["stream"] += ", on another torus"
    (tmp_path / "out.zarr/zarr.json").write_text(json.dumps(metadata))
    with pytest.warns(FieldWarning, match="from field 4"):
        jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 8, **SETTINGS)
    assert load(tmp_path / "out.zarr").done.all()


def test_another_plan_that_the_user_chose_is_refused(tmp_path):
    jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 4)
    with pytest.raises(ValueError, match="another stream"):
        jf.write_ensemble(tmp_path / "out.zarr", MODEL, jf.plan(MODEL, GRID, method="cholesky"), 8)


@pytest.mark.parametrize("key", ["field/c/1/0", "field/c/2/0", "hurst/c/0", "done/c/1", "done/c/2"])
def test_a_torn_chunk_is_drawn_again(place, reference, key):
    jf.write_ensemble(place, MODEL, GRID, 10, **SETTINGS)
    files, path = fsspec.url_to_fs(f"{place}/{key}")
    files.pipe_file(path, files.cat_file(path)[:-1])
    jf.write_ensemble(place, MODEL, GRID, 14, **SETTINGS)
    assert_complete(place, reference, 14)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_with_no_locks_serves(tmp_path, reference, monkeypatch, code):
    def flock(*args):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    monkeypatch.setattr(places, "_LOCK_WAIT", 0.1)
    jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 4, **SETTINGS)
    (tmp_path / "out.zarr/done/.lock").write_text("1\nanother-node\n")
    jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 9, **SETTINGS)
    assert_complete(tmp_path / "out.zarr", reference, 9)


def test_a_lock_that_is_never_freed_is_not_waited_for(tmp_path, reference, monkeypatch):
    monkeypatch.setattr(places, "_LOCK_WAIT", 0.1)
    with filelock.FileLock(tmp_path / "out.zarr/done/.lock"):
        jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 9, **SETTINGS)
    assert_complete(tmp_path / "out.zarr", reference, 9)


def test_hosts_begin_with_their_own_share_and_skip_what_is_done():
    done = {4}
    order = writing.work_order(lambda chunks: [each for each in chunks if each not in done], range(1, 9, 3))
    assert [next(order) for _ in range(3)] == [1, 7, 8]
    done.add(5)
    assert list(order) == [2, 6, 3, 0]


def test_an_accelerator_draws_many_chunks_at_once_to_the_same_store(tmp_path, reference, monkeypatch):
    rule = writing.chunks_at_once
    assert (rule("cpu", 2**21, 100), rule("gpu", 2**21, 100), rule("tpu", 2**21, 3), rule("gpu", 2**28, 9)) == (
        1,
        32,
        3,
        1,
    )
    monkeypatch.setattr(writing, "chunks_at_once", lambda platform, values, most: rule("gpu", 2**26 // 3, most))
    jf.write_ensemble(tmp_path / "out.zarr", MODEL, GRID, 30, **SETTINGS)
    assert_complete(tmp_path / "out.zarr", reference, 30)
