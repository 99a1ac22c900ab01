"""NetCDF, HDF5, workbooks, STL and compressed files."""

import bz2
import datetime
import gzip
import lzma
import zipfile

import h5py
import numpy as np
import openpyxl
import pyproj
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from jaxfields.io.read import read
from jaxfields.io.readers import request

IMAGE = np.random.default_rng(0).normal(size=(6, 8)).round(2)
HOLED = np.where(IMAGE > 1, np.nan, IMAGE)
ROWS, COLUMNS = np.arange(6.0), np.arange(8.0)


@pytest.fixture(params=["scipy", "h5netcdf"])
def read_netcdf(request, tmp_path):
    def write_and_read(variables, coordinates, encoding=None, **options):
        axes = {name: (name, along, {"units": unit}) for name, (along, unit) in coordinates.items()}
        xarray.Dataset(variables, axes).to_netcdf(tmp_path / "a.nc", engine=request.param, encoding=encoding)
        return read(tmp_path / "a.nc", **options)

    return write_and_read


def test_packed_values_stored_with_x_first(read_netcdf):
    packing = {"z": dict(dtype="int16", scale_factor=0.01, add_offset=3.0, _FillValue=-32767)}
    attributes = {"units": "metres", "valid_min": np.int16(-400)}
    image = read_netcdf(
        {"z": (("x", "y"), HOLED.T, attributes)}, {"x": (25 * COLUMNS, "m"), "y": (ROWS / 20, "km")}, packing
    )
    assert_allclose(image.values, np.where(HOLED < -1, np.nan, HOLED), atol=1e-12)
    assert (image.spacing, image.unit, image.value_unit, image.notices) == (pytest.approx((50, 25)), "m", "m", ())


def test_degrees_across_the_date_line_and_a_stack_in_time(read_netcdf):
    variables = {"sst": (("time", "lat", "lon"), [IMAGE, HOLED]), "ice": (("lat", "lon"), IMAGE)}
    longitudes = (COLUMNS / 1000 + 359.996) % 360 - 180
    axes = {"time": ([0, 1], "days since 2000-01-01"), "lat": (60.0025 - ROWS / 1000, "degrees_north")}
    axes["lon"] = (longitudes, "degrees_east")
    with pytest.raises(ValueError, match="2 variables"):
        read_netcdf(variables, axes)
    with pytest.raises(ValueError, match=r"'sst\[0\]'"):
        read_netcdf(variables, axes, select="sst")
    image = read_netcdf(variables, axes, select="sst[1]")
    assert_array_equal(image.values, HOLED)
    assert_allclose(image.spacing, (111.412, 55.800), rtol=1e-4)


def test_a_grid_mapping_gives_ground_distances(read_netcdf):
    north = pyproj.Proj(3857)(0, 60)[1] / 1000
    variables = {"z": (("y", "x"), IMAGE, {"grid_mapping": "crs"}), "crs": ((), 0, pyproj.CRS(3857).to_cf())}
    image = read_netcdf(variables, {"x": (COLUMNS / 100, "km"), "y": (north - ROWS / 100, "km")})
    assert (image.spacing, image.unit) == (pytest.approx((5.004, 5.013), rel=1e-3), "m")


def test_uneven_coordinates_and_lists_of_points_are_scattered(read_netcdf):
    uneven = read_netcdf({"z": (("y", "x"), IMAGE)}, {"x": (COLUMNS**1.5, "m"), "y": (ROWS, "m")})
    assert_array_equal(np.c_[uneven.points, uneven.values][10], [2**1.5, 1, IMAGE[1, 2]])
    listed = read_netcdf({name: ("n", row) for name, row in zip("zyx", IMAGE, strict=False)}, {})
    assert_array_equal(np.c_[listed.points, listed.values], IMAGE[2::-1].T)
    series = read_netcdf({"level": ("s", IMAGE[0])}, {"s": (COLUMNS / 2, "mm")})
    assert (series.spacing, series.unit) == ((0.5,), "mm")


@pytest.mark.parametrize(
    "describe",
    [
        lambda group: group["height"].attrs.update(element_size_um=[0.5, 0.25]),
        lambda group: group.attrs.update(dx=0.25, dy=0.5),
        lambda group: group.update(dx=0.25, dy=0.5),
        lambda group: group.update(x=COLUMNS / 4, y=ROWS / 2),
    ],
)
def test_hdf5_spacing(tmp_path, describe):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["scan/height"] = IMAGE
        describe(file["scan"])
    image = read(tmp_path / "a.h5", select="height")
    assert_array_equal(image.values, IMAGE)
    assert image.spacing == (0.5, 0.25)


def test_hdf5_files_that_are_refused(tmp_path, without):
    (tmp_path / "other").write_bytes(IMAGE.tobytes())
    for name, message, fill in [
        ("huge", "over the limit", lambda file: file.create_dataset("z", (20000, 20000), "f4", chunks=True)),
        ("link", "never followed", lambda file: file.update(z=h5py.ExternalLink(str(tmp_path / "huge"), "z"))),
        ("outside", "never followed", lambda file: file.create_dataset("z", (6, 8), "f8", external=tmp_path / "other")),
    ]:
        with h5py.File(tmp_path / name, "w") as file:
            fill(file)
        with pytest.raises(ValueError, match=message):
            read(tmp_path / name)
    without("h5py")
    with pytest.raises(ImportError, match=r"HDF5.*\[files\]"):
        read(tmp_path / "huge")


def save_xlsx(path, **sheets):
    workbook = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    workbook.save(path)
    return path


def save_ods(path, rows):
    names = " ".join(f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table"))
    table = f'<table:table table:name="a">{rows}</table:table>'
    table = f"<office:body><office:spreadsheet>{table}</office:spreadsheet></office:body>"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f"<office:document-content {names}>{table}</office:document-content>")
    return path


def ods_row(values, repeats=1):
    cell = '<table:table-cell office:value-type="float" office:value="{}" table:number-columns-repeated="{}"/>'
    cells = "".join(cell.format(value, repeats) for value in values)
    return f'<table:table-row table:number-rows-repeated="{repeats}">{cells}</table:table-row>'


def test_sheets_and_their_columns(tmp_path, without):
    profile = [["A title; of sorts"], [], ["x (mm)", "height in µm"], [0, 1.125], [0.5, None], [1, 963], [1.5, 2.25]]
    days = [["day", "a", "b"], *([datetime.date(2024, 3, day), 0, day] for day in (4, 2, 1))]
    series = read(save_xlsx(tmp_path / "a.xlsx", notes=[["none"]], profile=profile))
    assert_array_equal(series.values, [1.125, np.nan, 963, 2.25])
    assert (series.spacing, series.unit, series.value_unit) == ((0.5,), "mm", "µm")

    path = save_xlsx(tmp_path / "b.xlsx", image=IMAGE.tolist(), days=days)
    with pytest.raises(ValueError, match="2 sheets"):
        read(path)
    assert_array_equal(read(path, select="image").values, IMAGE)
    assert_array_equal(read(path, select="days!b").values, [1, 2, np.nan, 4])
    assert_array_equal(read(save_ods(tmp_path / "c.ods", "".join(map(ods_row, IMAGE)))).values, IMAGE)
    without("python_calamine")
    with pytest.raises(ImportError, match=r"Excel.*\[files\]"):
        read(path)


def test_a_small_workbook_of_a_huge_extent_is_refused(tmp_path):
    xlsx = save_xlsx(tmp_path / "a.xlsx", far=[[1], *[[]] * 9999, {"XFD": 2}])
    for path in (xlsx, save_ods(tmp_path / "a.ods", ods_row([1], 16000))):
        with pytest.raises(ValueError, match="over the limit"):
            read(path)


@pytest.mark.parametrize("is_text", [False, True])
def test_stl(tmp_path, is_text):
    y, x = np.indices(IMAGE.shape)
    corners = np.dstack([x / 4, y / 2, IMAGE]).reshape(-1, 3, 3)
    corners = np.concatenate([corners, corners[::-1]])  # Triangles share their vertices.
    if is_text:
        facets = ("facet normal 0 0 1\nouter loop\n" + "vertex {} {} {}\n" * 3 + "endloop\nendfacet\n") * len(corners)
        content = f"solid a\n{facets.format(*corners.ravel())}endsolid a\n".encode()
    else:
        facets = b"".join(bytes(12) + triangle.astype("<f4").tobytes() + bytes(2) for triangle in corners)
        content = b"solid, though binary".ljust(80) + len(corners).to_bytes(4, "little") + facets
    (tmp_path / "a.stl").write_bytes(content)
    image = read(tmp_path / "a.stl")
    assert_allclose(image.values, IMAGE, rtol=1e-7)
    assert image.spacing == (0.5, 0.25)
    (tmp_path / "a.stl").write_bytes(content[:-60])
    with pytest.raises(ValueError, match="truncated"):
        read(tmp_path / "a.stl")


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_files(tmp_path, monkeypatch, module):
    np.save(tmp_path / "a.npy", IMAGE)
    packed = module.compress((tmp_path / "a.npy").read_bytes())
    (tmp_path / "whole").write_bytes(packed)
    (tmp_path / "cut").write_bytes(packed[:-20])
    assert_array_equal(read(tmp_path / "whole").values, IMAGE)
    with pytest.raises(ValueError, match="is truncated"):
        read(tmp_path / "cut")
    monkeypatch.setattr(request, "MAX_BYTES", IMAGE.nbytes)
    with pytest.raises(ValueError, match="over the limit"):
        read(tmp_path / "whole")


def test_a_zip_archive_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "1\n2\n")
    with pytest.raises(ValueError, match=r"a zip archive; unpack it first$"):
        read(tmp_path / "a.zip")


def test_a_saved_spacing_is_not_dropped_silently(tmp_path):
    np.savez(tmp_path / "a.npz", height=IMAGE, dx=0.5, seed=1)
    assert read(tmp_path / "a.npz").notices == ("The file's 'dx' was not applied.",)


@pytest.mark.parametrize("settings", [{"spacing": [3.0, 2.0]}, {"scan/dy": 3.0, "scan/dx": 2.0, "dx": 7.0}])
def test_a_spacing_stored_as_a_dataset_is_used(tmp_path, settings):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as file:
        file["scan/height"] = np.eye(4, 5)
        for name, value in settings.items():
            file.create_dataset(name, data=value).attrs["units"] = "um"
    image = read(tmp_path / "a.h5")
    assert (image.values.shape, image.spacing, image.unit, image.notices) == ((4, 5), (3, 2), "µm", ())


def test_hdf5_chunks_that_are_absent_or_need_a_plug_in(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("whole", data=np.eye(6), chunks=(4, 4))
        file.create_dataset("half", (6, 6), "f4", chunks=(4, 4))[:4] = 1
        packed = file.create_dataset("packed", (4, 4), "f4", compression=32999, allow_unknown_filter=True)
        packed.id.write_direct_chunk((0, 0), bytes(40))
    assert read(tmp_path / "a.h5", select="whole").notices == ()
    assert [notice.kind for notice in read(tmp_path / "a.h5", select="half").notices] == ["possible-nodata"]
    with pytest.raises(ValueError, match="32999, needs a plug-in"):
        read(tmp_path / "a.h5", select="packed")


def test_a_workbook_that_is_cut_short_is_called_truncated(tmp_path):
    path = save_ods(tmp_path / "a.ods", ods_row([1, 2, 4]))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="archive is truncated"):
        read(path)
