"""Fields written with their units and their place on a map, and read back by other libraries."""

import json
import sys

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import jaxfields as jf
from jaxfields.cli import app
from jaxfields.domains import Grid
from jaxfields.io.georeference import Georeference
from jaxfields.io.models import document, write_document
from jaxfields.io.write import check_format, write_array
from jaxfields.numerics.notices import FieldWarning

FIELD = np.random.default_rng(0).normal(size=(6, 8))
GRID = Grid(FIELD.shape, (0.5, 0.25))
PLACE = Georeference(rasterio.CRS.from_epsg(4326).to_wkt(), (0.001, 0, 10, 0, -0.001, 60.003), (111.412, 55.8))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_geotiff_keeps_its_corner_and_follows_the_spacing(tmp_path, dtype):
    values, finer = FIELD.astype(dtype), Grid(FIELD.shape, (111.412 / 2, 55.8 / 4))
    write_array(tmp_path / "a.tif", values, finer, False, value_unit="<m>", georeference=PLACE.cropped(2, 3))
    with rasterio.open(tmp_path / "a.tif") as dataset:
        assert_array_equal(dataset.read(1), values, strict=True)
        assert_allclose(dataset.transform[:6], (0.00025, 0, 10.003, 0, -0.0005, 60.001))
        assert (dataset.crs.to_epsg(), dataset.units) == (4326, ("<m>",))
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


@pytest.mark.filterwarnings("ignore::ImportWarning")
def test_a_contact_solver_opens_an_sdf_file(tmp_path):
    from SurfaceTopography import read_topography

    values = np.where(FIELD > 1, np.nan, FIELD)
    write_array(tmp_path / "a.sdf", values, GRID, False, unit="mm", value_unit="nm")
    surface = read_topography(str(tmp_path / "a.sdf")).to_unit("nm")
    assert_allclose(np.ma.filled(surface.heights(), np.nan).T, values, rtol=1e-12)
    assert_allclose(surface.pixel_size, (0.25e6, 0.5e6))


def test_an_sdf_file_says_when_it_assumes_units_and_holds_only_lengths(tmp_path):
    with pytest.warns(FieldWarning, match="heights in µm"):
        write_array(tmp_path / "a.sdf", FIELD, GRID, False, unit="um")
    with pytest.raises(ValueError, match="'HU' is not one"):
        check_format("a.sdf", GRID, unit="mm", value_unit="HU")


def test_a_gsf_file_follows_its_specification_whatever_the_unit_holds(tmp_path):
    write_array(tmp_path / "a.gsf", FIELD, GRID, False, unit="km", value_unit="V\nXRes = 1\0")
    content = (tmp_path / "a.gsf").read_bytes()
    header = content[: content.index(0)]
    assert header.decode().splitlines() == [
        "Gwyddion Simple Field 1.0",
        *("XRes = 8", "YRes = 6", "XReal = 2000.0", "YReal = 3000.0", "XYUnits = m", "ZUnits = V XRes = 1 "),
    ]
    assert_array_equal(np.frombuffer(content[len(header) // 4 * 4 + 4 :], "<f4"), FIELD.astype("f4").ravel())


def test_a_georeference_survives_json():
    assert Georeference.from_json(json.loads(json.dumps(PLACE.to_json()))) == PLACE


@pytest.mark.parametrize(
    "change", [{"version": 2}, {"crs": 4326}, {"transform": [1, 2]}, {"transform": [0] * 6}, {"spacing": [1, "a"]}]
)
def test_a_bad_georeference_is_refused(change):
    with pytest.raises(ValueError, match="georeference"):
        Georeference.from_json(PLACE.to_json() | change)


def test_a_crs_is_never_taken_for_a_file_name(tmp_path):
    (tmp_path / "other.prj").write_text(PLACE.crs)
    place = Georeference(str(tmp_path / "other.prj"), PLACE.transform, PLACE.spacing)
    with pytest.raises(ValueError, match="not well-known text"):
        write_array(tmp_path / "a.tif", FIELD, GRID, False, georeference=place)
    assert not (tmp_path / "a.tif").exists()


def test_a_geotiff_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[maps\]"'):
        check_format("a.tif", GRID, georeference=PLACE)


def test_simulate_puts_a_saved_model_back_on_its_map(tmp_path):
    settings = {"shape": [6, 8], "spacing": list(PLACE.spacing), "unit": "m", "georeference": PLACE.to_json()}
    write_document(tmp_path / "a.json", document(jf.FBF(0.5), settings), False)
    result = CliRunner().invoke(app, ["simulate", str(tmp_path / "a.tif"), "--model", str(tmp_path / "a.json")])
    assert result.exit_code == 0, result.output
    with rasterio.open(tmp_path / "a.tif") as dataset:
        assert dataset.crs.to_epsg() == 4326
        assert_allclose(dataset.bounds, (10, 59.997, 10.008, 60.003))
