"""The holes of NetCDF and HDF5 files, against netCDF4-python's masking and the CF conventions."""

import warnings

import h5py
import numpy as np
import pytest

import jaxfields as jf

with warnings.catch_warnings(action="ignore"):  # Its wheels may be built against an older NumPy.
    import netCDF4


def write(path, kind, marker, attributes, file_format="NETCDF4"):
    stored = (np.arange(48).reshape(6, 8) + 1).astype(kind)
    stored[0] = marker
    with netCDF4.Dataset(path, "w", format=file_format) as file:
        file.createDimension("y", 6)
        file.createDimension("x", 8)
        variable = file.createVariable("z", kind, ("y", "x"), fill_value=attributes.get("_FillValue"))
        variable.set_auto_maskandscale(False)
        variable.setncatts({key: value for key, value in attributes.items() if key != "_FillValue"})
        variable[:] = stored
    return path


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("kind", "marker", "attributes"),
    [
        *((kind, netCDF4.default_fillvals[kind], {}) for kind in ("i2", "i4", "f4", "f8")),
        ("i2", -32767, {"scale_factor": 0.01, "add_offset": 500.0}),
        ("i2", -32767, {"missing_value": np.int16(-1)}),
        ("i2", -32767, {"_FillValue": np.int16(-1)}),
        ("i2", -32767, {"_Unsigned": "true"}),
        ("i1", -2, {"_Unsigned": "true", "valid_range": np.array([0, -6], "i1")}),
        ("i1", -7, {"_Unsigned": "true", "valid_range": np.array([0, -6], "i1")}),
        ("i1", -1, {"_Unsigned": "true", "_FillValue": np.int8(-1)}),
        ("i2", -8, {"missing_value": np.array([-9, -8], "i2")}),
        ("f4", 99, {"valid_max": np.float32(60)}),
        ("i2", 0, {"valid_min": np.int16(1), "scale_factor": 2.0}),
    ],
)
def test_holes_and_values_are_those_of_netcdf4(tmp_path, file_format, kind, marker, attributes):
    path = write(tmp_path / "a.nc", kind, marker, attributes, file_format)
    with netCDF4.Dataset(path) as file:
        expected = np.ma.filled(file["z"][:].astype(float), np.nan)
    np.testing.assert_allclose(jf.read(path).values, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("kind", "marker", "attributes", "is_hole"),
    [
        ("f4", 1e20, {"missing_value": 1e20}, True),
        ("f4", -999.9, {"missing_value": -999.9}, True),
        ("f8", -999.9, {"missing_value": np.float32(-999.9)}, True),
        ("f4", -999.9, {"missing_value": "-999.9"}, True),
        ("i2", -9999, {"missing_value": -9999.0, "scale_factor": 0.1}, True),
        ("i2", -9999, {"missing_value": np.float32(-999.9), "scale_factor": 0.1}, True),
        ("i1", -1, {"_Unsigned": "true", "missing_value": np.int16(255)}, True),
        ("u2", 65535, {}, True),
        ("u1", 255, {}, False),
        ("f4", 60.1, {"valid_max": 60.1}, False),
    ],
)
def test_a_marker_in_another_type_marks_holes(tmp_path, kind, marker, attributes, is_hole):
    missing = jf.read(write(tmp_path / "a.nc", kind, marker, attributes)).missing
    assert (missing[0].tolist(), missing[1:].any()) == ([is_hole] * 8, False)


def test_plain_hdf5_has_its_own_fill_value_and_not_those_of_netcdf(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("z", (6, 8), "u2", fillvalue=7)[:4] = 65535
    np.testing.assert_array_equal(jf.read(tmp_path / "a.h5").values[:, 0], [65535] * 4 + [np.nan] * 2)
