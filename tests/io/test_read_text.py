"""Tables of text and ESRI grids, clean and as people save them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxfields.io.read import read

NAN = np.nan
MATRIX = np.random.default_rng(0).normal(size=(9, 5)).round(4)


def lines_of(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def says(measurement, words):
    return any(words in notice for notice in measurement.notices)


@st.composite
def saving_habits(draw):
    """A function that writes rows as one of the many programs might, and that program's encoding."""
    separator, decimal = draw(
        st.sampled_from([(",", "."), (", ", "."), *((gap, mark) for gap in ("\t", ";", " ", "   ") for mark in ".,")])
    )
    line_end = draw(st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]))
    title = draw(st.sampled_from([[], ["Échantillon 7"], ["# scan 3, µm", ""], ["Site: 4", "Run of 2024-05-01", ""]]))
    missing = draw(st.sampled_from(["NA", "nan", "#N/A", *([] if separator.strip(" ") == "" else [""])]))
    trailing = draw(st.sampled_from(["", separator]))
    ending = draw(st.sampled_from([[], [""], ["", "  ", ""]]))

    def cell(value):
        return missing if np.isnan(value) else f"{value:.4f}".replace(".", decimal)

    def save(rows, headings=()):
        table = [*([headings] if headings else []), *([cell(value) for value in row] for row in rows)]
        return line_end.join([*title, *(separator.join(row) + trailing for row in table), *ending])

    return save, draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]))


def values_with_a_hole(seed, shape):
    generator = np.random.default_rng(seed)
    values = generator.normal(scale=500, size=shape).round(4)
    values.flat[generator.integers(values.size)] = NAN
    return values


SEEDS = st.integers(0, 2**32 - 1)
MANY = settings(max_examples=100, derandomize=True, deadline=None)


@MANY
@given(saving_habits(), SEEDS, st.integers(2, 12), st.integers(4, 9))
def test_a_matrix_reads_the_same_however_it_is_saved(read_text, habits, seed, rows, columns):
    save, encoding = habits
    values = values_with_a_hole(seed, (rows, columns))
    assert_array_equal(read_text(save(values), encoding=encoding).values, values)


@MANY
@given(saving_habits(), SEEDS, st.integers(4, 30))
def test_a_series_reads_the_same_however_it_is_saved(read_text, habits, seed, length):
    save, encoding = habits
    values = values_with_a_hole(seed, length)
    text = save(np.c_[3 + 0.25 * np.arange(length), values], ["x (µm)", "height (nm)"])
    series = read_text(text, encoding=encoding)
    assert_array_equal(series.values, values)
    assert (series.spacing, series.unit, series.value_unit) == ((0.25,), "µm", "nm")


@MANY
@given(saving_habits(), SEEDS, st.integers(3, 6), st.integers(3, 6))
def test_shuffled_grid_points_return_to_their_places(read_text, habits, seed, rows, columns):
    save, encoding = habits
    values = values_with_a_hole(seed, (rows, columns))
    y, x = np.indices(values.shape)
    table = np.c_[0.5 * x.ravel() - 1, 2.0 * y.ravel(), values.ravel()]
    table[1:] = np.random.default_rng(seed).permutation(table[1:])
    image = read_text(save(table, ["x", "y", "z"]), encoding=encoding)
    assert_array_equal(image.values, values)
    assert (image.spacing, image.points) == ((2.0, 0.5), None)


@settings(MANY, max_examples=300)
@given(st.text(alphabet='0123456789.,;-e \t\n\n\n"#xyNA|', max_size=60), st.sampled_from([None, "matrix", "xyz"]))
def test_any_text_is_read_or_refused_in_one_line(read_text, text, layout):
    try:
        outcome = read_text(text, layout=layout).values.dtype
    except ValueError as error:
        outcome = str(error)
    assert outcome == np.float64 or ("data.txt: " in outcome and "\n" not in outcome)


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("1.5\n2.5\n-1\n", {}, [1.5, 2.5, -1]),
        ("1.5 2.5 -1\n", {}, [1.5, 2.5, -1]),
        ('h\n1.5\n""\n2\n', {}, [1.5, NAN, 2]),
        ("height\n1,5\n2,25\n7,1\n", {}, [1.5, 2.25, 7.1]),
        ("1,5\n2,05\n7,01\n", {}, [1.5, 2.05, 7.01]),
        ("1,5\n7,2\n3,1\n", {"decimal": ","}, [1.5, 7.2, 3.1]),
        ("1871,1120\n1872,963\n1873,12\n1874,7\n", {}, [1120, 963, 12, 7]),
        ("t;v\n1;1.120\n2;963\n3;1.200\n", {"decimal": ","}, [1120, 963, 1200]),
        ('t,v\n1,"1,120.5"\n2,"963.25"\n', {}, [1120.5, 963.25]),
        ("volume,year\n5,1871\n3,1872\n4,1873\n", {}, [5, 3, 4]),
        (",flow\n0,5.5\n1,3.5\n2,4.5\n", {}, [5.5, 3.5, 4.5]),
        (
            "ID,7\ndate,flow\n2020-01-01,5\n2020-01-02,3\n2020-01-03,4\n2020-01-04,1\nTotal,13\n",
            {},
            [5, 3, 4, 1],
        ),
        ("01.05.2020;1,5\n02.05.2020;2,5\n03.05.2020;0,5\n", {}, [1.5, 2.5, 0.5]),
        ('"V1" "V2"\n"1" 5 7\n"2" 3 4\n', {"layout": "matrix"}, [[5, 7], [3, 4]]),
        ("t,v,comment\n1,5.5,\n2,3.5,\n3,4.5,\n", {}, [5.5, 3.5, 4.5]),
        ("v\n−1.5\n２.５\n1.0D+01  # checked\n", {}, [-1.5, 2.5, 10]),
        ("t,a,b (mm)\n0,1,4\n1,3,6\n2,2,5\n", {"select": "B"}, [4, 6, 5]),
        ("t,a,b\n0,1,4\n1,3,6\n2,2,5\n", {"select": "1"}, [1, 3, 2]),
        ("t,a,b\n0,1,4\n1,3,6\n2,2,5\n", {"select": np.int64(2)}, [4, 6, 5]),
        ("1 5 2\n7 3 4\n", {"layout": "matrix"}, [[1, 5, 2], [7, 3, 4]]),
        ("2 4\n1 5 2 8\n7 3 4 0\n", {}, [[1, 5, 2, 8], [7, 3, 4, 0]]),
        ("1,5,2,8\n,3,4,\n,6,1,\n", {}, [[1, 5, 2, 8], [NAN, 3, 4, NAN], [NAN, 6, 1, NAN]]),
    ],
)
def test_small_tables(read_text, text, options, values):
    assert_array_equal(read_text(text, **options).values, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n\n", "empty"),
        ("year,flow\n", "no table of numbers"),
        ("year,flow\n1871,\n1872,\n1873,\n", "every value is missing"),
        ("1,5\n7,2\n3,1\n", "give decimal"),
        ("t;v\n1;1.120\n2;963\n3;1.200\n", "could group thousands"),
        ("t,a,b\n0,1,4\n1,3,6\n2,2,5\n", r"0: 't', 1: 'a', 2: 'b'.*select"),
        ("x,y,error\n0,1,4\n1,3,6\n2,2,5\n", "several columns"),
        ("1 5 2\n7 3 4\n", "layout 'xyz' or 'matrix'"),
        ("1 5 2 8\n7 3 4 0\n2 9 4 1\n6 1\n", "line 4 has 2 cells.*truncated"),
        ("1 5 2\n7 3 4 0\n2 9 4 1\n6 1 3 3\n", "line 1 has 3 cells"),
        ("1 5 2 8\n7 3 4 0\n2 9 4 1\n6 1 3 1e-", "line 4: '1e-' is not a number"),
        ("t,v\n1,5x\n2,6.5\n3,7.5\n4,1.5\n", "line 2: '5x' is not a number"),
        ("v\nabout 1.5\n2.5\n7.5\n4.5\n", "line 2: 'about' is not a number"),
        ("t,v\n1,5.5\n2,oops\n3,7.5\n4,1.5\n5,2.5\n", "line 3: 'oops' is not a number"),
        ("t,v\n1,5.5 mm\n2,6.5 mm\n3,7.5 mm\n", "mm' is not a number"),
        ("h=10 w=5\n" + lines_of(MATRIX), "states 10 × 5.*truncated"),
        (lines_of(np.c_[np.arange(9), MATRIX]), "column 0 looks like a coordinate"),
    ],
)
def test_ambiguous_or_damaged_text_is_refused(read_text, text, message):
    with pytest.raises(ValueError, match=message):
        read_text(text)


def test_rounded_positions_give_their_true_step(read_text):
    rows = "".join(f"{0.15625 * index:.1f},{np.sin(index):.5f},,\r\n" for index in range(400))
    header = "Stylus,Radius: 2.5 µm\r\r\nID,0\r\n\r\r\nScan Data\r\r\nLateral um,Raw Micrometer,\r\n"
    profile = read_text(header + rows, encoding="latin-1")
    assert_allclose(profile.values, np.sin(np.arange(400)), atol=1e-5)
    assert profile.spacing == pytest.approx((0.15625,), rel=1e-4)
    assert (profile.unit, profile.value_unit) == ("µm", "µm")


def test_positions_rounded_to_significant_digits_are_even(read_text):
    profile = read_text("".join(f"{1.5625e-7 * index:.3e} {index % 7}\n" for index in range(960)))
    assert profile.spacing == pytest.approx((1.5625e-7,), rel=1e-4, abs=0)


@pytest.mark.parametrize("absent", [[50], [3], [10, 11, 70]])
def test_absent_years_are_gaps_and_not_rounding(read_text, absent):
    series = read_text("year,v\n" + "".join(f"{1900 + k},{k % 7}\n" for k in range(100) if k not in absent))
    assert series.spacing == (1.0,)
    assert np.flatnonzero(series.missing).tolist() == absent


def test_uneven_positions_are_scattered(read_text):
    series = read_text("t,v\ns,mV\n0.13,5\n0.91,3\n1.07,4\n3.52,1\n")
    assert_array_equal(series.points, [[0.13], [0.91], [1.07], [3.52]])
    assert (series.spacing, series.unit, series.value_unit) == (None, None, "mV")


def test_scattered_points(read_text):
    cloud = read_text(lines_of(MATRIX[:, :3]), name="CLOUD.XYZ")
    assert_array_equal(np.c_[cloud.points, cloud.values], MATRIX[:, :3])
    assert cloud.spacing is None


def test_coordinates_are_found_by_name_and_put_in_one_unit(read_text):
    cloud = read_text("id,z,y [um],x [mm]\n" + lines_of(np.c_[np.arange(9), MATRIX[:, :3]], ","))
    assert_allclose(cloud.points, np.c_[MATRIX[:, 2], MATRIX[:, 1] / 1000])
    assert_array_equal(cloud.values, MATRIX[:, 0])


def test_a_map_written_from_the_north_stays_upright_and_its_degrees_become_metres(read_text):
    rows = [(10 + 0.001 * j, 60.004 - 0.001 * i, MATRIX[i, j]) for i in range(9) for j in range(5)]
    image = read_text("lon,lat,height\n" + lines_of(rows[:-1], ","))
    assert_array_equal(image.values.ravel(), [*MATRIX.ravel()[:-1], NAN])
    assert image.spacing == pytest.approx((111.412, 55.800), rel=1e-4)


@pytest.mark.parametrize(
    ("header", "spacing", "unit", "value_unit"),
    [
        ("# Channel: Z\n# Width: 10.00 µm\n# Height: 900 nm\n# Value units: m\n", (0.1, 2.0), "µm", "m"),
        ("h=9 w=5\npixel size=3.5e-007 m\ndata unit=rad\n", (3.5e-7, 3.5e-7), "m", "rad"),
        ("Width: 5\nHeight: 9\n", (1.0, 1.0), None, None),
    ],
)
def test_instrument_headers(read_text, header, spacing, unit, value_unit):
    image = read_text(header + lines_of(MATRIX * 1e-8, "\t"))
    assert_array_equal(image.values, MATRIX * 1e-8)
    assert (image.spacing, image.unit, image.value_unit) == (pytest.approx(spacing), unit, value_unit)


def test_row_and_column_labels_are_not_values(read_text):
    labelled = read_text(",0,2,4,6,8\n" + lines_of(np.c_[0.5 * np.arange(9), MATRIX], ","))
    numbered = read_text("0,1,2,3,4\n" + lines_of(MATRIX, ","))
    assert_array_equal(labelled.values, MATRIX)
    assert_array_equal(numbered.values, MATRIX)
    assert labelled.spacing == (0.5, 2.0)


def test_a_ramp_keeps_its_first_row_and_column(read_text):
    ramp = np.arange(60).reshape(10, 6)
    assert_array_equal(read_text(lines_of(ramp)).values, ramp)


def test_what_is_left_out_gets_a_notice(read_text):
    series = read_text("site,v\na,1.5\n\nb,2.5\nc,-9999\nd,0.5\nEnd of data\n")
    assert all(says(series, words) for words in ("Empty rows (1)", "text or dates", "End of data", "-9999"))


ESRI = "NCOLS 3\nNROWS 2\nxllcorner 10\nyllcorner 59.999\ncellsize {}\nNODATA_value {}\n"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        (ESRI.format(2.5, -9999) + "1 0 -9999\n4 5.125 6\n", [[1, 0, NAN], [4, 5.125, 6]]),
        (ESRI.format(2.5, 0) + " 1 0\n 3 4 5\n 6", [[1, NAN, 3], [4, 5, 6]]),
        (ESRI.format("2,5", -9999) + "1,125 2 3\n4 5,250 6\n", [[1.125, 2, 3], [4, 5.25, 6]]),
        (ESRI.format(2.5, -3.40282e38) + "1 2 -3.4028235e38\n4 5 6\n", [[1, 2, NAN], [4, 5, 6]]),
    ],
)
def test_esri_grids(read_text, text, values):
    grid = read_text(text, name="DEM.ASC")
    assert_array_equal(grid.values, values)
    assert grid.spacing == (2.5, 2.5)


def test_an_esri_grid_in_degrees_needs_its_projection_file(tmp_path):
    (tmp_path / "dem.asc").write_text(ESRI.format(0.001, -9999) + "1 2 3\n4 5 6\n")
    assert says(read(tmp_path / "dem.asc"), "may be in degrees")
    (tmp_path / "dem.prj").write_text('GEOGCS["WGS 84",UNIT["Degree",0.0174533]]')
    assert read(tmp_path / "dem.asc").spacing == pytest.approx((111.412, 55.800), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ESRI.format(1, 0) + "1 2 3\n4\n", "holds 4; the file is truncated"),
        (ESRI.format(1, 0), "truncated"),
        (ESRI.format(1, 0) + "1 2 3\n4 x 6\n", "line 8: 'x'"),
        ("ncols 20000\nnrows 20000\ncellsize 1\n", "over the limit"),
    ],
)
def test_bad_esri_grids(read_text, text, message):
    with pytest.raises(ValueError, match=message):
        read_text(text)
