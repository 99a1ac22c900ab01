"""PNG, JPEG, TIFF and DICOM."""

import struct
import sys
import zlib

import imagecodecs
import numpy as np
import pydicom
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps
from pydicom import uid
from pydicom.encaps import encapsulate

from jaxfields.io.read import read

RANDOM = np.random.default_rng(0)
GREY16 = RANDOM.integers(1, 2**16, (6, 8), dtype=np.uint16)
GREY8 = (GREY16 >> 8).astype(np.uint8)
RGB16 = RANDOM.integers(1, 2**16, (6, 8, 3), dtype=np.uint16)
FLOATS = RANDOM.normal(size=(6, 8)).astype(np.float32)
LUMINANCE = [0.2126, 0.7152, 0.0722]


def says(measurement, words):
    return any(words in notice for notice in measurement.notices)


@pytest.mark.parametrize("pixels", [GREY8, GREY16, GREY8 > 127, np.dstack([GREY8] * 3)])
def test_grey_png_keeps_its_depth(tmp_path, pixels):
    Image.fromarray(pixels).save(tmp_path / "a.PNG")
    image = read(tmp_path / "a.PNG")
    assert_array_equal(image.values, np.atleast_3d(pixels)[..., 0])
    assert (image.values.dtype, image.spacing, image.notices) == (np.float64, (1.0, 1.0), ())


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_16_bit_colour_becomes_luminance_and_transparency_missing(tmp_path, name):
    alpha = np.where(GREY8 < 50, 0, 9).astype(np.uint16)
    imagecodecs.imwrite(tmp_path / "a.png", np.dstack([RGB16, alpha]))
    tifffile.imwrite(tmp_path / "a.tif", np.dstack([RGB16, alpha]), photometric="rgb")
    image = read(tmp_path / name)
    assert_allclose(image.values, np.where(alpha, RGB16 @ LUMINANCE, np.nan))
    assert says(image, "luminance")


@pytest.mark.parametrize("pixels", [GREY8, GREY16])
def test_a_transparent_grey_level_is_missing(tmp_path, pixels):
    Image.fromarray(pixels).save(tmp_path / "a.png", transparency=int(pixels[1, 2]))
    assert_array_equal(read(tmp_path / "a.png").values, np.where(pixels == pixels[1, 2], np.nan, pixels))


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_palette_gives_its_colours_and_not_its_indices(tmp_path, name):
    picture = Image.fromarray((RGB16 >> 8).astype(np.uint8)).quantize(16)
    picture.save(tmp_path / name)
    assert_allclose(read(tmp_path / name).values, np.asarray(picture.convert("RGB")) @ LUMINANCE)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_jpeg_is_turned_as_viewers_turn_it(tmp_path, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(GREY8).save(tmp_path / "a.jpg", exif=exif)
    image = read(tmp_path / "a.jpg")
    with Image.open(tmp_path / "a.jpg") as saved:
        assert_array_equal(image.values, ImageOps.exif_transpose(saved))
    assert says(image, "Lossy")


@pytest.mark.parametrize("pixels", [GREY8, GREY16, GREY16.view(np.int16), FLOATS, FLOATS.astype(float) / 3])
@pytest.mark.parametrize("compression", [None, "lzw"])
def test_tiff_keeps_its_depth(tmp_path, pixels, compression):
    tifffile.imwrite(tmp_path / "a.tif", pixels, compression=compression)
    assert_array_equal(read(tmp_path / "a.tif").values, pixels)


@pytest.mark.parametrize(
    ("options", "spacing", "unit"),
    [
        (dict(imagej=True, resolution=(4, 2), metadata={"unit": "micron"}), (0.5, 0.25), "µm"),
        (dict(ome=True, metadata={"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5}), (0.5, 0.25), "µm"),
        (dict(resolution=(4, 2), resolutionunit="centimeter"), (0.5, 0.25), "cm"),
        (dict(resolution=(300, 300), resolutionunit="inch"), (1.0, 1.0), None),
    ],
)
def test_tiff_spacing(tmp_path, options, spacing, unit):
    tifffile.imwrite(tmp_path / "a.tif", GREY16, **options)
    image = read(tmp_path / "a.tif")
    assert (image.spacing, image.unit) == (spacing, unit)


def test_a_depth_stack_is_a_volume(tmp_path):
    stack = np.stack([FLOATS, 2 * FLOATS])
    metadata = {"axes": "ZYX", "unit": "mm", "spacing": 3}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(4, 2), metadata=metadata)
    volume, page = read(tmp_path / "a.tif"), read(tmp_path / "a.tif", select="1")
    assert_array_equal(volume.values, stack)
    assert_array_equal(page.values, stack[1])
    assert (volume.spacing, page.spacing) == ((3.0, 0.5, 0.25), (0.5, 0.25))


@pytest.mark.parametrize(("kind", "options"), [("page", {}), ("band", {"planarconfig": "separate"})])
def test_pages_and_bands_must_be_selected(tmp_path, kind, options):
    stack = np.stack([FLOATS, 2 * FLOATS])
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="minisblack", metadata=None, **options)
    with pytest.raises(ValueError, match=f"2 {kind}s.*select"):
        read(tmp_path / "a.tif")
    assert_array_equal(read(tmp_path / "a.tif", select=1).values, stack[1])


def geo_tags(pixel, north, keys, nodata):
    directory = [1, 1, 0, len(keys), *(field for key, code in keys.items() for field in (key, 0, 1, code))]
    return [
        (33550, "d", 3, (*pixel, 0)),
        (33922, "d", 6, (0, 0, 0, 10, north, 0)),
        (34735, "H", len(directory), directory),
        (42113, "s", 0, nodata),
    ]


def test_geotiff_degrees_become_ground_distances(tmp_path, caplog):
    heights = np.where(GREY8 < 50, np.finfo(np.float32).min, FLOATS)
    tags = geo_tags((0.001, 0.001), 60.003, {1024: 2}, "-3.4e+038")
    tifffile.imwrite(tmp_path / "a.tif", heights, compression="lzw", extratags=tags)
    image = read(tmp_path / "a.tif")
    assert_array_equal(image.values, np.where(GREY8 < 50, np.nan, FLOATS))
    # At 60°, a degree of latitude is 111.412 km and one of longitude 55.800 km.
    assert (image.spacing, image.unit) == (pytest.approx((111.412, 55.800), rel=1e-4), "m")
    assert not caplog.records


def test_projected_geotiff_with_scaled_values_and_an_overview(tmp_path):
    scale = '<GDALMetadata><Item sample="0" role="scale">0.5</Item></GDALMetadata>'
    tags = [*geo_tags((2, 3), 4e6, {1024: 1, 3076: 9002}, str(GREY16[0, 0])), (42112, "s", 0, scale)]
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(GREY16, extratags=tags, metadata=None)
        file.write(GREY16[::2, ::2], subfiletype=1, metadata=None)
    image = read(tmp_path / "a.tif")
    assert_array_equal(image.values.ravel(), [np.nan, *GREY16.ravel()[1:] / 2])
    assert (image.spacing, image.unit) == ((3.0, 2.0), "ft")


@pytest.mark.parametrize(("code", "samples"), [(0, GREY16.view("<i2")), (2, FLOATS)])
def test_park_systems_heights_are_read_and_not_the_preview(tmp_path, code, samples):
    header = bytearray(580)
    struct.pack_into("<2I", header, 100, 8, 6)
    struct.pack_into("<2d", header, 140, 2.0, 3.0)
    struct.pack_into("<3d4s", header, 220, -2.0, 1.0, 5.0, "nm".encode("utf-16-le"))
    struct.pack_into("<I", header, 348, code)
    tags = [(50434, "B", samples.nbytes, samples.tobytes()), (50435, "B", 580, bytes(header))]
    tifffile.imwrite(tmp_path / "scan.tiff", GREY8[:3, :4], extratags=tags)
    tifffile.imwrite(tmp_path / "stripped.tiff", GREY8, extratags=tags[1:])

    scan = read(tmp_path / "scan.tiff")
    assert_array_equal(scan.values, -2 * (samples[::-1].astype(float) + 5))
    assert (scan.spacing, scan.unit, scan.value_unit) == ((0.5, 0.25), "µm", "nm")
    with pytest.raises(ValueError, match="only a preview"):
        read(tmp_path / "stripped.tiff")


def save_dicom(path, pixels, syntax=None, encode=None, **attributes):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = uid.CTImageStorage
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
    dataset.update(attributes)
    if encode:
        dataset.PixelData = encapsulate([bytes(encode(pixels.view(np.uint16)))])
        dataset.file_meta.TransferSyntaxUID = syntax
    elif syntax:
        dataset.compress(syntax, encoding_plugin="pydicom")
    dataset.save_as(path, enforce_file_format=True)
    return path


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (None, None),
        (uid.RLELossless, None),
        (
            uid.JPEGLosslessSV1,
            lambda pixels: imagecodecs.jpeg8_encode(pixels, lossless=True, bitspersample=16),
        ),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
    ],
)
def test_dicom_is_decompressed_and_rescaled(tmp_path, syntax, encode):
    stored = GREY16.view(np.int16)
    attributes = dict(Modality="CT", RescaleSlope=2, RescaleIntercept=-1024, PixelSpacing=[0.5, 0.25])
    image = read(save_dicom(tmp_path / "IM0001", stored, syntax, encode, **attributes))
    assert_array_equal(image.values, 2.0 * stored - 1024)
    assert (image.spacing, image.unit, image.value_unit) == ((0.5, 0.25), "mm", "HU")


def test_dicom_frames_and_padding(tmp_path):
    measures, group = pydicom.Dataset(), pydicom.Dataset()
    measures.PixelSpacing, group.PixelMeasuresSequence = [2, 3], [measures]
    frames = np.stack([GREY16 // 2, GREY16])
    path = save_dicom(tmp_path / "a.dcm", frames, SharedFunctionalGroupsSequence=[group])
    dataset = pydicom.dcmread(path)
    dataset.add_new("PixelPaddingValue", "US", int(GREY16[0, 0]))
    dataset.save_as(path)

    with pytest.raises(ValueError, match="2 frames"):
        read(path)
    frame = read(path, select=1)
    assert_array_equal(frame.values.ravel(), [np.nan, *GREY16.ravel()[1:]])
    assert frame.spacing == (2.0, 3.0)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.dcm"])
@pytest.mark.parametrize("fraction", [0.002, 0.03, 0.5, 0.9])
def test_a_truncated_image_is_refused_in_one_line(tmp_path, name, fraction):
    path, pixels = tmp_path / name, RANDOM.integers(0, 256, (64, 64), dtype=np.uint8)
    if name == "a.dcm":
        save_dicom(path, pixels.astype(np.uint16))
    else:
        Image.fromarray(pixels).save(path)
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"\A.*truncated.*\Z"):
        read(path)


def test_huge_images_are_refused_from_their_headers(tmp_path):
    Image.fromarray(GREY8).save(tmp_path / "a.png")
    png = bytearray((tmp_path / "a.png").read_bytes())
    struct.pack_into(">2I", png, 16, 20000, 20000)
    struct.pack_into(">I", png, 29, zlib.crc32(png[12:29]))
    (tmp_path / "a.png").write_bytes(png)
    tifffile.imwrite(tmp_path / "a.tif", GREY8, metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages.first.tags[tag].overwrite(20000)
    save_dicom(tmp_path / "a.dcm", GREY16, Rows=20000, Columns=20000)

    for name in ("a.png", "a.tif", "a.dcm"):
        with pytest.raises(ValueError, match="20000 × 20000 values are over the limit of 134,217,728"):
            read(tmp_path / name)


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    path = save_dicom(tmp_path / "a.dcm", GREY16)
    monkeypatch.setitem(sys.modules, "pydicom", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[files\]"'):
        read(path)
