"""Instruments' own files, binary and text, and the metadata of microscopes."""

import io
import struct
import zipfile
import zlib

import numpy as np
import pytest
import tifffile
import zstandard
from numpy.testing import assert_allclose, assert_array_equal

from jaxfields.domains import Grid
from jaxfields.io.read import read
from jaxfields.io.readers import request
from jaxfields.io.write import write_array

pytestmark = pytest.mark.filterwarnings("ignore::ImportWarning")

COUNTS = np.random.default_rng(0).integers(-999, 999, (6, 8), dtype=np.int32)
HEIGHTS = np.where(COUNTS > 800, np.nan, COUNTS / 8)
METRES = {"m": 1, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9}


def rows_of(values, missing="nan"):
    return "".join("\t".join(map(str, row)).replace("nan", missing) + "\n" for row in values.tolist())


def assert_is_the_scan(scan):
    """HEIGHTS in nm, with rows 0.5 µm and columns 0.25 µm apart."""
    assert_allclose(scan.values * METRES[scan.value_unit], HEIGHTS * 1e-9, rtol=1e-6)
    assert_allclose(np.multiply(scan.spacing, METRES[scan.unit]), (0.5e-6, 0.25e-6))


@pytest.mark.parametrize("writer", ["to_gwy", "to_x3p", "to_netcdf"])
def test_files_written_by_the_library_come_back_with_rows_first(tmp_path, writer):
    from SurfaceTopography import Topography

    surface = Topography(np.ma.masked_invalid(HEIGHTS.T), (2000, 3000), unit="nm")
    getattr(surface, writer)(str(tmp_path / "scan"))
    assert_is_the_scan(read(tmp_path / "scan"))


@pytest.mark.parametrize(("kind", "encoding"), [("bcrf", "ascii"), ("bcrf_unicode", "utf-16-le")])
def test_a_text_header_over_binary_values_is_not_read_as_text(tmp_path, without, kind, encoding):
    header = f"fileformat = {kind}\nheadersize = 2048\nxpixels = 8\nypixels = 6\n"
    header += "xlength = 2000\nylength = 3000\nbit2nm = 1\n"
    stored = np.nan_to_num(HEIGHTS, nan=3.4e38).astype("<f4")
    (tmp_path / "a.txt").write_bytes(header.ljust(2048).encode(encoding) + stored.tobytes())
    assert_is_the_scan(read(tmp_path / "a.txt"))
    without("SurfaceTopography")
    with pytest.raises(ImportError, match=r'BCR-STM.*pip install "\.\[instruments\]"'):
        read(tmp_path / "a.txt")


def test_a_huge_scan_is_refused_from_its_header(tmp_path):
    header = b"bISO-1.0" + bytes(34) + struct.pack("<2H4d3B", 20000, 20000, 1, 1, 1, 1, 0, 0, 0)
    with (tmp_path / "a.sdf").open("wb") as file:
        file.write(header)
        file.truncate(len(header) + 20000**2)
    with pytest.raises(ValueError, match="20000 × 20000 values are over the limit"):
        read(tmp_path / "a.sdf")


def test_a_scan_compressed_twice_is_counted_before_it_is_unpacked(tmp_path, monkeypatch):
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as members:
        members.writestr("heights", zstandard.compress(bytes(10**6)))
    (tmp_path / "a.zon").write_bytes(b"KPK1" + bytes(4) + archive.getvalue())
    monkeypatch.setattr(request, "MAX_BYTES", 10**6 - 1)
    with pytest.raises(ValueError, match="over the limit"):
        read(tmp_path / "a.zon")


def compound_file(name, content):
    """The least file of Microsoft's [MS-CFB]: a table of sectors, a directory, and one stream of 4 to 60 kB."""
    end, free, count = 0xFFFFFFFE, 0xFFFFFFFF, -(-len(content) // 512)
    head = struct.pack("<Q16x5H6x9I", 0xE11AB1A1E011CFD0, 62, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, end, 0, end, 0)
    table = struct.pack(f"<{count + 2}I", 0xFFFFFFFD, end, *range(3, count + 2), end)

    def entry(name, kind, child, start, size):
        text = name.encode("utf-16-le")
        return struct.pack("<64sHBB3I36xIQ", text, len(text) + 2, kind, 1, free, free, child, start, size)

    directory = entry("Root Entry", 5, 1, end, 0) + entry(name, 2, free, 2, len(content))
    sectors = (head + bytes(4)).ljust(512, b"\xff"), table.ljust(512, b"\xff"), directory.ljust(512, b"\0")
    return b"".join(sectors) + content.ljust(512 * count, b"\0")


def test_the_blocks_of_a_mountains_file_are_counted_together(tmp_path, monkeypatch):
    records = np.random.default_rng(0).bytes(3000) + b"\x78\x9c\xff"
    (tmp_path / "a.mnt").write_bytes(compound_file("ScopedContents", 3 * (records + zlib.compress(bytes(2 * 10**6)))))
    for limit, is_refused in ((6 * 10**6 - 1, True), (6 * 10**6 + 1000, False)):
        monkeypatch.setattr(request, "MAX_BYTES", limit)
        with pytest.raises(ValueError, match=r"a\.mnt") as caught:
            read(tmp_path / "a.mnt")
        assert (caught.value.kind == "too-large") == is_refused


def test_a_preview_is_never_read_and_channels_are_selected(tmp_path, without):
    def channel(name, factor):
        texts = {0x8052: name, 0x8081: "slot", 0x8090: "slot", 0x80A2: "m", 0x80A3: "LinearScaling"}
        numbers = [
            (0x8045, "I", 1, 1),
            (0x8051, "I", 1, 0),
            (0x8080, "I", 1, 1),
            (0x80A4, "d", 1, factor),
            (0x80A5, "d", 1, 0),
        ]
        return [*((tag, "s", 0, text) for tag, text in texts.items()), *numbers]

    grid = [(0x8003, "s", 0, "2024-01-02 03:04:05.000 UTC"), (0x8042, "d", 1, 2e-6), (0x8043, "d", 1, 3e-6)]
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(np.zeros((6, 8), np.uint8), extratags=[*grid, (0x8045, "I", 1, 1)])
        file.write(COUNTS, extratags=channel("Amplitude", 5e-9))
        file.write(COUNTS, extratags=channel("Height", 1e-9))
    scan = read(tmp_path / "a.tif")
    assert_allclose(scan.values, COUNTS * 1e-9)
    assert (scan.spacing, scan.unit, scan.notices[0].kind) == (pytest.approx((0.5e-6, 0.25e-6)), "m", "channel")
    assert_allclose(read(tmp_path / "a.tif", select=0).values, COUNTS * 5e-9)
    without("SurfaceTopography")
    with pytest.raises(ImportError, match="JPK"):
        read(tmp_path / "a.tif")


@pytest.mark.parametrize("name", ["a.sdf", "a.gsf"])
def test_written_surfaces_are_read_with_no_extra(tmp_path, without, name):
    without("SurfaceTopography")
    write_array(tmp_path / name, HEIGHTS, Grid(HEIGHTS.shape, (0.5, 0.25)), False, unit="µm", value_unit="nm")
    assert_is_the_scan(read(tmp_path / name))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-40])
    with pytest.raises(ValueError, match="truncated"):
        read(tmp_path / name)


WYKO = "Wyko ASCII Data File Format 0\t{}\t1\nX Size\t6\nY Size\t8\nBlock Name\tType\tLength\tValue\n"
WYKO += "Wavelength\t7\t4\t600\nMult\t7\t4\t150\nAspect\t7\t4\t0.5\nPixel_size\t7\t4\t0.0005\nRAW_DATA\t3\t192\t\n"


@pytest.mark.parametrize(
    "text",
    [
        "# Kanal: Z\n# Breite: 2,00 µm\n# Höhe: 3,00 µm\n# Einheiten: nm\n" + rows_of(HEIGHTS),
        "# Канал: Z\n# Ширина: 2 мкм\n# Высота: 3000 nm\n# Единицы измерения: nm\n" + rows_of(HEIGHTS),
        "# チャネル： Z\n# 幅： 2 µm\n# 高さ： 3 µm\n# 値の単位： nm\n" + rows_of(HEIGHTS),
        "# Kanava: Z\n# Leveys: 2 µm\n# Korkeus: 3 µm\n# Yksiköt: nm\n" + rows_of(HEIGHTS),
        "# File Format = ASCII\n# x-pixels = 8\n# y-pixels = 6\n# x-length = 2000\n# y-length = 3000\n# Bit2nm = 0.5\n"
        + rows_of(2 * HEIGHTS),
        "NX = 8\nNY = 6\nScale X = 250\nScale Y = 500\nUnit X = nm\nUnit Data = nm\n" + rows_of(HEIGHTS.reshape(-1, 1)),
        "Pixel size (µm): 0.25 x 0.5\nUnit: nm\nMissing value: -1000\n" + rows_of(HEIGHTS, "-1000"),
        "dx = 0.25 um\ndy = 500 nm\nz unit: nm\n" + rows_of(HEIGHTS),
        WYKO.format(0) + rows_of(HEIGHTS / 4, "Bad") + "Intensity\t3\t192\n" + rows_of(COUNTS),
        WYKO.format(1) + rows_of(HEIGHTS, "Bad"),
    ],
)
def test_headers_of_text_exports_need_no_extra(read_text, without, text):
    without("SurfaceTopography")
    assert_is_the_scan(read_text(text))


@pytest.mark.parametrize(
    "line",
    [
        "Szerokość skanu: 5 µm",
        "Resolution: 0.3",
        "Z scale: 0.01",
        "Missing: -1",
        "Gain: 0.01",
        "Recorded at 20 nm a pixel",
    ],
)
def test_a_header_line_that_is_not_used_is_quoted(read_text, line):
    (notice,) = read_text(f"Operator: 7\n{line}\n" + rows_of(COUNTS)).notices
    assert (notice.kind, line in notice, "Operator" in notice) == ("unused-header", True, False)


def test_channels_of_one_text_file_are_not_stacked(read_text):
    header = "# Channel: {}\n# Width: 2 µm\n# Height: 3 µm\n# Value units: {}\n"
    text = header.format("Phase", "deg") + rows_of(COUNTS) + "\n" + header.format("Height", "nm") + rows_of(HEIGHTS)
    assert_is_the_scan(read_text(text))
    for select in (0, "phase"):
        phase = read_text(text, select=select)
        assert_array_equal(phase.values, COUNTS)
        assert (phase.value_unit, phase.notices) == ("deg", ())
    with pytest.raises(ValueError, match=r"2 channels.*select"):
        read_text(text.replace("nm", "V"))


def test_a_comment_among_the_rows_starts_no_channel(read_text):
    text = "# line: 0\n" + rows_of(COUNTS[:3]) + "# line: 3\n" + rows_of(COUNTS[3:])
    assert_array_equal(read_text(text).values, COUNTS)


def test_each_ome_image_has_its_own_spacing(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(
            COUNTS, metadata={"Name": "fine", "PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.5}
        )
        file.write(COUNTS[:4], metadata={"Name": "coarse", "PhysicalSizeX": 2, "PhysicalSizeY": 3})
    fine, coarse = read(tmp_path / "a.ome.tif", select=0), read(tmp_path / "a.ome.tif", select="coarse")
    assert (fine.spacing, fine.unit, coarse.spacing, coarse.unit) == (pytest.approx((500, 250)), "nm", (3, 2), "µm")


def test_imagej_units_of_each_axis_and_its_calibration(tmp_path):
    stack = np.stack([COUNTS + 999] * 2).astype(np.uint16)
    units = {"unit": "um", "yunit": "mm", "zunit": "nm", "spacing": 250, "cf": 0, "c0": -999, "c1": 0.5, "vunit": "nm"}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(4, 2), metadata={"axes": "ZYX", **units})
    volume = read(tmp_path / "a.tif")
    assert_array_equal(volume.values, stack / 2 - 999)
    assert (volume.spacing, volume.unit, volume.value_unit) == (pytest.approx((0.25, 500, 0.25)), "µm", "nm")


@pytest.mark.parametrize(
    ("options", "spacing", "unit"),
    [
        (dict(extratags=[(34682, "s", 0, "[Scan]\r\nPixelWidth=2e-9\r\nPixelHeight=3e-9\r\n")]), (3e-9, 2e-9), "m"),
        (dict(extratags=[(34118, "s", 0, "AP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 4.5 nm\r\n")]), (4.5, 4.5), "nm"),
        (dict(description="pixel size = 3 um"), (3, 3), "µm"),
    ],
)
def test_other_makers_tiff_spacing(tmp_path, options, spacing, unit):
    tifffile.imwrite(tmp_path / "a.tif", COUNTS, metadata=None, **options)
    image = read(tmp_path / "a.tif")
    assert (image.spacing, image.unit) == (spacing, unit)


@pytest.mark.parametrize(
    "line", ["Auflösung: 0.5", "Ungültig: -1", "Pas: 0.5", "Escala: 0.01", "Rozmiar piksela: 2", "间距: 0.5 丝"]
)
def test_a_header_line_in_another_language_is_quoted(read_text, line):
    (notice,) = read_text(f"Version: 2.3.1\n{line}\n" + rows_of(COUNTS)).notices
    assert (notice.kind, line in notice, "Version" in notice) == ("unused-header", True, False)


def test_a_text_export_with_the_signature_of_a_binary_format(read_text):
    header = "WSxM file copyright UAM\nWSxM ASCII Matrix file\nX Amplitude: 2 µm\nY Amplitude: 3 µm\nUnit: nm\n"
    assert_is_the_scan(read_text(header + rows_of(HEIGHTS)))


def test_one_column_for_each_channel_of_an_image(read_text):
    header = '"\\*File list"\n"\\Samps/line: 8"\n"\\Number of lines: 6"\n"\\Scan Size: {}"\nHeight(nm)\tPhase(deg)\n'
    rows = rows_of(np.c_[HEIGHTS.ravel(), COUNTS.ravel()])
    assert_is_the_scan(read_text(header.format("2 3 um") + rows, select="height"))
    unsure = read_text(header.format("2 um") + rows, select="phase")  # One side does not size an oblong scan.
    assert_array_equal(unsure.values, COUNTS)
    assert (unsure.spacing, [notice.kind for notice in unsure.notices]) == ((1, 1), ["unused-header"])


@pytest.mark.parametrize("mark", ["", "# "])
def test_matrices_under_bare_titles_are_channels(read_text, mark):
    text = f"{mark}Height\n{rows_of(HEIGHTS)}{mark}Phase\n{rows_of(COUNTS)}"
    with pytest.raises(ValueError, match="0: 'Height', 1: 'Phase'"):
        read_text(text)
    assert_array_equal(read_text(text, select="phase").values, COUNTS)
    if mark:
        assert_array_equal(read_text(text, layout="matrix").values, np.r_[HEIGHTS, COUNTS])


def test_zygo_text_with_or_without_its_unmeasured_points(read_text):
    header = (
        'Zygo XYZ Data File - Format 1\n1 8 3 5 ""\n0 0 0 0 0 0\n10 20 8 6\n""\n""\n""\n0 0.5 6e-7 0 1 0 2e-6 1\n#\n'
    )
    rows = [f"{10 + x} {20 + y} {HEIGHTS[y, x]}\n".replace("nan", "No Data") for y, x in np.ndindex(6, 8)]
    for kept in (rows, [row for row in rows if "No" not in row]):
        scan = read_text(header + "".join(kept) + "#\n", "a.xyz")
        assert_array_equal(scan.values, HEIGHTS)
        assert (scan.spacing, scan.unit, scan.value_unit) == ((2e-6, 2e-6), "m", "µm")
    with pytest.raises(ValueError, match="truncated"):
        read_text(header + "".join(rows[:-3]), "a.xyz")


def test_a_bruker_channel_that_is_no_length_is_not_taken_for_heights(tmp_path):
    lines = ["*File list", "Version: 0x09100000", "Date: 09:00:00 AM Tue Jan 12 2016", "Start context: OL2"]
    lines += ["Data length: 2048", "*Scanner list", "@Sens. Z: V 2 nm/V", "@Sens. S: V 1 Arb/Arb", "*Ciao scan list"]
    lines += ["Operating mode: Image", "Scan Size: 2000 nm", "Samps/line: 8", "Lines: 6", "Aspect Ratio: 1:1"]
    for offset, name, scale in [(2048, "Stiffness", "S] (1 Arb/LSB) 1 Arb"), (2144, "Height", "Z] (1 V/LSB) 65536 V")]:
        lines += ["*Ciao image list", f"Data offset: {offset}", "Data length: 96", "Bytes/pixel: 2", "Samps/line: 8"]
        lines += ["Number of lines: 6", "Aspect Ratio: 1:1", "Scan Size: 2000 3000 nm"]
        lines += [f'@2:Image Data: S [{name}] "{name}"', f"@2:Z scale: V [Sens. {scale}"]
    header = "".join(f"\\{line}\r\n" for line in [*lines, "*File list end"]).encode().ljust(2048, b"\0")
    (tmp_path / "a.001").write_bytes(header + 2 * COUNTS[::-1].astype("<i2").tobytes())
    heights, other = read(tmp_path / "a.001"), read(tmp_path / "a.001", select="stiffness")
    assert_allclose(heights.values, 2 * COUNTS)
    assert (heights.value_unit, other.value_unit, other.unit, other.spacing) == ("nm", None, "nm", (500, 250))
    assert "counts" in other.notices[0]
