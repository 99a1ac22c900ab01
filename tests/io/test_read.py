"""`read` itself, and saved arrays."""

import io
import pickle
import re
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal

from jaxfields.io.read import read
from jaxfields.io.readers.measurement import Measurement

IMAGE = np.random.default_rng(0).normal(size=(9, 5))


def save_hdf5_mat(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file.create_dataset(name, data=np.atleast_2d(values).T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


ARCHIVES = [
    ("a.npz", lambda path, variables: np.savez_compressed(path, **variables)),
    ("a.mat", scipy.io.savemat),
    ("a.mat", save_hdf5_mat),
]


@settings(derandomize=True, deadline=None)
@given(
    arrays.arrays(
        arrays.integer_dtypes(sizes=(8, 16, 32)) | arrays.unsigned_integer_dtypes(sizes=(8, 16, 32)),
        arrays.array_shapes(max_dims=3, min_side=2),
    )
)
def test_any_integer_array_comes_back_exactly_as_float64(tmp_path_factory, stored):
    path = tmp_path_factory.getbasetemp() / "integers.npy"
    np.save(path, np.asfortranarray(stored))
    measurement = read(path)
    assert_array_equal(measurement.values, stored.astype(np.float64), strict=True)
    assert measurement.spacing == (1.0,) * stored.ndim


def test_nan_and_infinity_are_missing(tmp_path):
    np.save(tmp_path / "a.npy", [[1.0], [np.nan], [-np.inf], [4.0]])
    series = read(str(tmp_path / "a.npy"))
    assert series.missing.tolist() == [False, True, True, False]
    assert repr(series) == "Measurement(4 values, spacing 1, 2 missing, 1 notice)"


def test_select_and_layout_apply_to_arrays(tmp_path):
    np.save(tmp_path / "batch.npy", [IMAGE, 2 * IMAGE])
    np.save(tmp_path / "cloud.npy", IMAGE[:, :3])
    assert_array_equal(read(tmp_path / "batch.npy", select=1).values, 2 * IMAGE)
    assert_array_equal(read(tmp_path / "cloud.npy", select=2).values, IMAGE[:, 2])
    assert_array_equal(read(tmp_path / "cloud.npy", layout="xyz").points, IMAGE[:, :2])
    assert "give a layout" in read(tmp_path / "cloud.npy").notices[0]


@pytest.mark.parametrize(("name", "save"), ARCHIVES)
def test_archives_list_their_arrays_and_pass_over_scalars(tmp_path, name, save):
    save(tmp_path / name, {"dx": 0.5, "height": IMAGE})
    assert_array_equal(read(tmp_path / name).values, IMAGE)

    save(tmp_path / name, {"height": IMAGE, "trace": IMAGE[0]})
    with pytest.raises(ValueError, match="0: 'height', 1: 'trace'"):
        read(tmp_path / name)
    with pytest.raises(ValueError, match="no such array"):
        read(tmp_path / name, select="2")
    for select in ("trace", "1", 1):
        assert_array_equal(read(tmp_path / name, select=select).values, IMAGE[0])


@pytest.mark.parametrize(("name", "save"), [*ARCHIVES, ("a.npy", lambda path, _: np.save(path, IMAGE))])
def test_truncated_arrays(tmp_path, name, save):
    path = tmp_path / name
    save(path, {"height": IMAGE})
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        read(path)


def test_pickles_are_refused(tmp_path):
    objects = np.array([{"a": 1}, None])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", objects=objects)
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match="never loaded"):
            read(tmp_path / name)


def test_huge_arrays_are_refused_from_their_headers(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, dict(descr="<f8", fortran_order=False, shape=(2**27 + 1, 1)))
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("height.npy", header.getvalue())
    scipy.io.savemat(tmp_path / "a.mat", {"height": IMAGE})
    small, huge = np.int32(IMAGE.shape).tobytes(), np.int32([2**27 + 1, 1]).tobytes()
    (tmp_path / "a.mat").write_bytes((tmp_path / "a.mat").read_bytes().replace(small, huge))

    for name in ("a.npy", "a.npz", "a.mat"):
        with pytest.raises(ValueError, match="134217729 × 1 values are over the limit"):
            read(tmp_path / name)


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (IMAGE * 1j, "only real numbers"),
        (np.zeros((2, 2, 2, 2)), "at most 3 axes"),
        (np.zeros((0, 4)), "fewer than two"),
        (np.full(4, np.nan), "every value is missing"),
    ],
)
def test_arrays_that_are_not_measurements(tmp_path, stored, message):
    np.save(tmp_path / "a.npy", stored)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.png", b"", "a.png: the file is empty"),
        ("a.bin", bytes(range(256)), "unknown format"),
        ("a.xlsx", b"PK\3\4" + b"sheet" * 100, "unknown format"),
        ("a.pgm", b"P5\n4 2\n255\nabcdefgh", "a Netpbm file, which is not read"),
        ("a.tif", b"<html>Not found</html>", "not a TIFF file"),
    ],
)
def test_unreadable_files(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name)


def test_content_outranks_the_suffix(tmp_path):
    np.save(tmp_path / "a.npy", IMAGE)
    assert_array_equal(read((tmp_path / "a.npy").rename(tmp_path / "a.png")).values, IMAGE)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, FileNotFoundError, "absent.csv"),
        ({"layout": "grid"}, ValueError, "layout must be one of"),
        ({"decimal": ";"}, ValueError, "decimal must be one of"),
        ({"select": 1.5}, TypeError, "select must be"),
    ],
)
def test_bad_arguments(tmp_path, options, error, message):
    with pytest.raises(error, match=message):
        read(tmp_path / "absent.csv", **options)


def test_importing_the_readers_loads_neither_jax_nor_a_decoder():
    heavy = {"jax", "PIL", "tifffile", "imagecodecs", "pydicom", "h5py", "scipy"}
    code = f"import sys, jaxfields.io.read; print(sorted({heavy} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("marker", [0, -9999, -99.9, -3.4e38])
def test_the_callers_nodata_is_missing_even_in_float32(tmp_path, marker):
    stored = np.finfo(np.float32).min if marker < -1e38 else marker
    np.save(tmp_path / "a.npy", np.where(IMAGE > 1, stored, IMAGE).astype(np.float32))
    image = read(tmp_path / "a.npy", nodata=marker)
    assert_array_equal(image.missing, IMAGE > 1)
    assert image.notices == ()


@pytest.mark.parametrize(
    ("content", "options", "kind"),
    [
        (b"a,b\n5,2\n1,7\n3,4\n", {}, "ambiguous-file"),
        (b"a,b\n5,2\n1,7\n3,4\n", {"select": "c"}, "wrong-option"),
        (b"Nothing here.", {}, "no-values"),
        (b"1 5 2 8\n6 1\n7 3 4 0\n2 9 4 1\n", {}, "malformed-file"),
        (b"\x93NUMPY\1\0\x70\0{", {}, "damaged-file"),
        (b"ncols 20000\nnrows 20000\n1 2\n", {}, "too-large"),
        (b"%PDF-1.7", {}, "unsupported-file"),
    ],
)
def test_a_refusal_has_a_kind_even_in_another_process(tmp_path, content, options, kind):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(ValueError, match=re.escape(str(tmp_path))) as error:
        read(tmp_path / "a", **options)
    assert pickle.loads(pickle.dumps(error.value)).kind == kind


def test_a_sound_file_is_not_called_damaged(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"mask": scipy.sparse.csc_array(IMAGE > 0)})
    assert_array_equal(read(tmp_path / "a.mat").values, IMAGE > 0)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("z", data=IMAGE).attrs["version"] = "2.3.1"
    with h5py.File(tmp_path / "a.h5"):  # as in a notebook that has it open
        assert_array_equal(read(tmp_path / "a.h5").values, IMAGE)


def test_a_mat_file_may_be_text(tmp_path):
    np.savetxt(tmp_path / "a.mat", IMAGE, header="name: z\ntype: matrix\nrows: 9\ncolumns: 5")
    assert_array_equal(read(tmp_path / "a.mat").values, IMAGE)


def test_huge_text_is_refused_before_it_is_split(read_text, monkeypatch):
    monkeypatch.setattr("jaxfields.io.readers.request.MAX_PIXELS", 100)
    assert read_text("value\n" + "1.5\n" * 100).values.size == 100
    with pytest.raises(ValueError, match="its cells are over the limit"):
        read_text("1.5\n" * 201)


def test_heights_and_lengths_are_put_in_one_unit():
    scan = Measurement(np.array([[3e-9, np.nan]]), (0.5, 0.25), "µm", "m").in_unit("nm")
    np.testing.assert_allclose([*scan.values[0], *scan.spacing], [3, np.nan, 500, 250])
    cloud = Measurement(np.ones(1), None, "km", "m", points=np.array([[1.0, 2.0]])).in_unit("m")
    assert (cloud.points.tolist(), cloud.unit, cloud.value_unit) == ([[1000, 2000]], "m", "m")
    with pytest.raises(ValueError, match="value_unit='HU'"):
        Measurement(np.ones(2), (1.0,), "mm", "HU").in_unit("mm")
