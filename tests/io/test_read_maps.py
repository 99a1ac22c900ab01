"""Rasters on maps: holes, and distances on the ground checked against geodesics."""

import gzip
import re

import numpy as np
import pyproj
import pytest
import rasterio
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from jaxfields.domains import Grid
from jaxfields.io.read import read
from jaxfields.io.write import write_array

HEIGHTS = (100 + np.random.default_rng(0).normal(size=(32, 48))).astype(np.float32)
HOLE = np.zeros(HEIGHTS.shape, bool)
HOLE[16:, :16] = True
WITH_HOLE = np.where(HOLE, np.nan, HEIGHTS)
UTM = (2, 0, 500_000, 0, -2, 5_200_000)
ESRI = "ncols 3\nnrows 2\nxllcorner {}\nyllcorner {}\ncellsize {}\n1 2 3\n4 5 7\n"


def save(path, values=HEIGHTS, crs="EPSG:32632", transform=UTM, driver="GTiff", **options):
    layout = dict(height=values.shape[0], width=values.shape[1], count=1, dtype=values.dtype)
    with rasterio.open(path, "w", driver, crs=crs, transform=rasterio.Affine(*transform), **layout, **options) as file:
        file.write(values, 1)
    return path


def centred(crs, longitude, latitude, cell):
    x, y = pyproj.Proj(crs)(longitude, latitude)
    return cell, 0, x - 24 * cell, 0, -cell, y + 16 * cell


def kinds(measurement):
    return {notice.kind for notice in measurement.notices}


@pytest.mark.parametrize(
    ("crs", "longitude", "latitude"),
    [
        ("EPSG:3857", 10, 60),
        ("EPSG:6933", -70, -50),
        ("EPSG:3413", 0, 90),
        ("EPSG:3832", 180, -40),
        ("EPSG:27572", 2, 47),  # Its angles are in grads.
        ("EPSG:2227", -121, 37),  # in feet
        ("ESRI:54009", 60, 45),
        ("+proj=eqc +R=1737400", 20, 70),
    ],
)
def test_the_spacing_is_the_geodesic_across_the_central_cell(tmp_path, crs, longitude, latitude):
    transform, projection = centred(crs, longitude, latitude, 30), pyproj.Proj(crs)
    x, y = projection(longitude, latitude)
    ends = [
        (*projection(x - dx, y - dy, inverse=True), *projection(x + dx, y + dy, inverse=True))
        for dx, dy in ((0, 15), (15, 0))
    ]
    expected = [pyproj.CRS(crs).get_geod().inv(*pair)[2] for pair in ends]
    image = read(save(tmp_path / "a.tif", crs=crs, transform=transform))
    assert_allclose(np.multiply(image.spacing, {"m": 1, "ft": 0.3048}[image.unit]), expected, rtol=5e-3)
    assert image.georeference.transform == pytest.approx(transform)


def test_a_national_grid_keeps_its_round_cells_and_stays_quiet(tmp_path):
    image = read(save(tmp_path / "a.tif", crs="EPSG:32632+6360"))
    assert (image.spacing, image.unit, image.value_unit, image.notices) == ((2, 2), "m", "ft", ())


@pytest.mark.parametrize("blocked", [(), ("rasterio",)])
def test_degrees_on_another_planet(tmp_path, without, blocked):
    path = save(tmp_path / "a.tif", crs="+proj=longlat +R=3396190", transform=(0.01, 0, 137, 0, -0.01, 60.16))
    without(*blocked)
    assert_allclose(read(path).spacing, np.radians(0.01) * 3396190 * np.array([1, 0.5]), rtol=1e-6)


def test_a_planet_whose_longitudes_run_west(tmp_path):
    (tmp_path / "a.asc").write_text(ESRI.format(0, 3396190 * np.pi / 3, 100))
    (tmp_path / "a.prj").write_text(pyproj.CRS("IAU_2015:49911").to_wkt())
    assert_allclose(read(tmp_path / "a.asc").spacing, (100, 50), rtol=0.01)


@pytest.mark.parametrize("blocked", [(), ("rasterio",)])
def test_shear_and_distortion_get_notices(tmp_path, without, blocked):
    sheared = save(tmp_path / "a.tif", transform=(10, 5, 500_000, 0, -10, 5_200_000))
    turned = save(tmp_path / "b.tif", transform=(8, 6, 500_000, 6, -8, 5_200_000))
    wide = save(tmp_path / "c.tif", crs="EPSG:4326", transform=(1, 0, 0, 0, -1, 70))
    without(*blocked)
    assert "63.4°" in read(sheared).notices[0]
    assert (read(turned).spacing, read(turned).notices) == ((10, 10), ())
    assert "map-distortion" in kinds(read(wide))


def test_without_the_extra_a_projection_gets_a_notice(tmp_path, without):
    path = save(tmp_path / "a.tif", crs="EPSG:4087", transform=centred("EPSG:4087", 10, 60, 30))
    without("rasterio", "pyproj", "imagecodecs")
    image = read(path)
    assert_array_equal(image.values, HEIGHTS)
    assert (image.spacing, image.georeference, kinds(image)) == ((30, 30), None, {"map-units"})
    assert '".[maps]"' in image.notices[0]


@pytest.mark.parametrize("compress", ["lerc", "lerc_zstd"])
def test_lerc_masks_are_holes_or_get_a_notice(tmp_path, without, compress):
    path = save(tmp_path / "a.tif", WITH_HOLE, compress=compress)
    assert_array_equal(read(path).values, WITH_HOLE)
    without("rasterio")
    assert "possible-nodata" in kinds(read(path))


@pytest.mark.parametrize("blocked", [(), ("rasterio",)])
@pytest.mark.parametrize("nodata", [None, float(np.finfo(np.float32).min)])
def test_unwritten_tiles_are_holes(tmp_path, without, blocked, nodata):
    tiles = dict(tiled=True, blockxsize=16, blockysize=16, sparse_ok=True, nodata=nodata)
    path = save(tmp_path / "a.tif", np.where(HOLE, np.float32(nodata or 0), HEIGHTS), **tiles)
    without(*blocked)
    assert_array_equal(read(path).values, WITH_HOLE)


@pytest.mark.parametrize("internal", [True, False])
def test_masks_are_holes(tmp_path, internal):
    path = save(tmp_path / "a b!.tif")
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal), rasterio.open(path, "r+") as file:
        file.write_mask(~HOLE)
    assert_array_equal(read(path).values, WITH_HOLE)


def test_a_file_beside_the_map_may_give_its_nodata(tmp_path):
    path = save(tmp_path / "a.tif", np.where(HOLE, np.float32(-5), HEIGHTS))
    band = '<PAMRasterBand band="1"><NoDataValue>-5</NoDataValue></PAMRasterBand>'
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    assert_array_equal(read(path).values, WITH_HOLE)


def test_links_to_other_files_are_not_followed(tmp_path):
    other, path = save(tmp_path / "other.tif", (255 * ~HOLE).astype(np.uint8)), save(tmp_path / "a.tif")
    source = f"<SimpleSource><SourceFilename>{other}</SourceFilename></SimpleSource>"
    flags = '<Metadata><MDI key="INTERNAL_MASK_FLAGS_1">2</MDI></Metadata>'
    band = f'<VRTRasterBand band="1">{source}</VRTRasterBand>'
    link = f'<VRTDataset rasterXSize="48" rasterYSize="32">{flags}{band}</VRTDataset>'
    for name in ("a.tif.msk", "b.tif"):
        (tmp_path / name).write_text(link)
    assert_array_equal(read(path).values, HEIGHTS)
    with pytest.raises(ValueError, match="GDAL virtual raster file, which is not read"):
        read(tmp_path / "b.tif")
    overviews = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{other}</MDI></Metadata>'
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{overviews}</PAMDataset>")
    with pytest.raises(ValueError, match="links are never followed"):
        read(path)


@pytest.mark.parametrize(
    ("driver", "name", "called"),
    [
        ("GSBG", "a.grd", "Surfer 6"),
        ("GS7BG", "a.grd", "Surfer 7"),
        ("HFA", "a.img", "Erdas"),
        ("EHdr", "a.bil", "ESRI binary"),
    ],
)
def test_other_rasters_are_read_or_named(tmp_path, without, driver, name, called):
    path = save(tmp_path / name, transform=(5, 0, 500_000, 0, -10, 5_200_000), driver=driver)
    image = read(path)
    assert_allclose(image.values, HEIGHTS, rtol=1e-6)
    assert image.spacing == (10, 5)
    without("rasterio")
    with pytest.raises(ImportError, match=rf'{called}.*pip install "\.\[maps\]"'):
        read(path)


def test_an_srtm_tile_is_placed_by_its_name(tmp_path):
    np.where(np.eye(1201), -32768, 70).astype(">i2").tofile(tmp_path / "N59E010.hgt")
    image = read(tmp_path / "N59E010.hgt")
    assert image.missing.sum() == 1201
    assert_allclose(image.spacing, (111_404 / 1200, 56_640 / 1200), rtol=1e-3)
    with pytest.raises(ValueError, match="must start like N45E006"):
        read((tmp_path / "N59E010.hgt").rename(tmp_path / "hills.hgt"))


@pytest.mark.parametrize("ending", ["\n", " \r\n"])
def test_a_surfer_text_grid_needs_no_extra(tmp_path, read_text, without, ending):
    blanked = np.where(HOLE, 1.70141e38, HEIGHTS)
    text = save(tmp_path / "a.grd", blanked, transform=(5, 0, 500, 0, -10, 900), driver="GSAG").read_text()
    without("rasterio")
    image = read_text(text.replace("\n", ending), "a.grd")
    assert_allclose(image.values, WITH_HOLE, rtol=1e-6)
    assert image.spacing == (10, 5)


@pytest.mark.parametrize("blocked", [(), ("pyproj",)])
@pytest.mark.parametrize(("crs", "unit", "value_unit"), [("EPSG:2227+5703", "ft", "m"), ("EPSG:26910+6360", "m", "ft")])
@pytest.mark.parametrize("dialect", ["WKT1_ESRI", "WKT1_GDAL"])
def test_a_compound_projection_file_gives_both_units(tmp_path, without, blocked, crs, unit, value_unit, dialect):
    (tmp_path / "a.asc.gz").write_bytes(gzip.compress(ESRI.format(*pyproj.Proj(crs)(-122, 37), 3).encode()))
    (tmp_path / "a.prj").write_text(pyproj.CRS(crs).to_wkt(dialect))
    without(*blocked)
    image = read(tmp_path / "a.asc.gz")
    assert (image.spacing, image.unit, image.value_unit) == ((3, 3), unit, value_unit)


@pytest.mark.parametrize(("name", "world"), [("a.png", "a.pgw"), ("a.tif", "a.tfw")])
def test_a_world_file_places_a_picture(tmp_path, name, world):
    Image.fromarray(HEIGHTS.astype(np.uint8)).save(tmp_path / name)
    (tmp_path / world).write_text("0.001\n0\n0\n-0.001\n10\n60.0155\n")
    (tmp_path / "a.prj").write_text("Projection GEOGRAPHIC\nUnits DD\n")
    assert_allclose(read(tmp_path / name).spacing, (111.412, 55.800), rtol=1e-4)


@pytest.mark.parametrize(
    ("edges", "null", "spacing"),
    [
        ("north: 20\nsouth: 0\neast: 160\nwest: 100", "-9999", (10, 20)),
        ("north: 60:00:03.6N\nsouth: 59:59:56.4N\neast: 0:00:03.6E\nwest: 0:00:07.2W", "void", (111.412, 55.8)),
    ],
)
def test_grass_grids(read_text, edges, null, spacing):
    grid = read_text(f"{edges}\nrows: 2\ncols: 3\nnull: {null}\nmultiplier: 2\n1 {null} 3\n4 * 6\n")
    assert_array_equal(grid.values, [[2, np.nan, 6], [8, np.nan, 12]])
    assert_allclose(grid.spacing, spacing, rtol=1e-4)


@pytest.mark.parametrize("crs", ["EPSG:3857", None])
def test_a_simulated_map_goes_back_where_its_data_were(tmp_path, crs):
    data = read(save(tmp_path / "a.tif", crs=crs, transform=centred("EPSG:3857", 10, 60, 30)))
    write_array(tmp_path / "b.tif", -HEIGHTS, Grid(HEIGHTS.shape, data.spacing), False, georeference=data.georeference)
    twin = read(tmp_path / "b.tif")
    assert_array_equal(twin.values, -HEIGHTS)
    assert twin.georeference == data.georeference
    with rasterio.open(tmp_path / "a.tif") as first, rasterio.open(tmp_path / "b.tif") as second:
        assert (first.crs, first.bounds) == (second.crs, second.bounds)


def test_a_huge_sparse_map_is_refused_from_its_header(tmp_path):
    layout = dict(height=20000, width=20000, count=1, dtype="float32", tiled=True, sparse_ok=True)
    rasterio.open(tmp_path / "a.tif", "w", "GTiff", transform=rasterio.Affine(*UTM), **layout).close()
    with pytest.raises(ValueError, match="20000 × 20000 values are over the limit"):
        read(tmp_path / "a.tif")


def test_a_sound_tiff_of_an_unknown_compression_is_not_called_damaged(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", HEIGHTS)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as file:
        file.pages.first.tags["Compression"].overwrite(32809)
    with pytest.raises(ValueError, match="compression, number 32809") as error:
        read(tmp_path / "a.tif")
    assert not re.search("truncated|damaged", str(error.value).rpartition(": ")[2])


@pytest.mark.parametrize(
    ("name", "driver", "options"),
    [
        ("a.dat", "ENVI", {}),
        ("a.bil", "ENVI", {"suffix": "ADD"}),
        ("a.sdat", "SAGA", {}),
        ("a.jp2", "JP2OpenJPEG", {"reversible": "YES", "quality": 100}),
        ("a.png", "PNG", {}),
        ("a.dem", "USGSDEM", {}),
        ("a.txt", "ZMap", {}),
    ],
)
def test_other_formats_of_maps(tmp_path, name, driver, options):
    if driver == "USGSDEM" and rasterio.env.GDALVersion.runtime().at_least("3.11"):
        pytest.skip("GDAL no longer writes this format")
    stored = (10 * HEIGHTS).astype(np.int16 if driver == "USGSDEM" else np.uint16)
    image = read(save(tmp_path / name, stored, transform=(30, 0, 499_995, 0, -30, 5_100_015), driver=driver, **options))
    assert_array_equal(image.values, stored)
    assert (image.spacing, image.notices) == ((30, 30), ())


def test_lossy_jpeg_2000_says_so(tmp_path):
    assert kinds(read(save(tmp_path / "a.jp2", (10 * HEIGHTS).astype(np.uint16), driver="JP2OpenJPEG"))) == {"lossy"}


@pytest.mark.parametrize("error", [0, 0.5])
def test_lossy_lerc_says_so(tmp_path, error):
    assert ("lossy" in kinds(read(save(tmp_path / "a.tif", compress="lerc", max_z_error=error)))) == bool(error)


def test_a_band_is_selected_by_its_description(tmp_path):
    layout = dict(height=32, width=48, count=2, dtype="float32", transform=rasterio.Affine(*UTM))
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", **layout) as file:
        file.write(np.stack([-HEIGHTS, HEIGHTS]))
        file.descriptions = ("error", "elevation")
    assert_array_equal(read(tmp_path / "a.tif", select="Elevation").values, HEIGHTS)
