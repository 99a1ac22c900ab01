import copy
import csv
import io
import json
import pathlib
import pickle

import jax
import numpy as np
import pytest
import scipy
import xarray
from matplotlib.figure import Figure
from typer.testing import CliRunner

import jaxfields as jf
from benchmarks.surfaces import surface as numpy_surface
from jaxfields.cli import app
from jaxfields.numerics.notices import FieldWarning, Refusal
from tests.analysis.fields import exact_surfaces, surface
from tests.laws import assert_calibrated

RANDOM = np.random.default_rng(0)
ROUGH = [surface(seed, 0.55 + seed / 100, (64, 48 + 8 * (seed % 3))) for seed in range(6)]
SMOOTH = [surface(9 + seed, 0.8 + seed / 100, (64, 64)) for seed in range(6)]
STUDY = jf.compare(ROUGH, SMOOTH)


def table(study):
    return np.array([list(image.measures.values()) for image in study.images])


def kinds(study):
    return [notice.kind for notice in study.warnings]


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxfields.cli.running._keep_compiled_code", lambda: None)
    for side, images in (("left", ROUGH), ("right", SMOOTH)):
        pathlib.Path(side).mkdir()
        for index, image in enumerate(images):
            np.save(f"{side}/p{index}_{side}.npy", image)


def run(line, code=0):
    result = CliRunner().invoke(app, ["compare", *line.split()], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def rows_of(path):
    return list(csv.DictReader(io.StringIO(pathlib.Path(path).read_text("utf-8-sig"))))


def test_a_difference_is_found_with_the_image_as_the_unit():
    expected = scipy.stats.ttest_ind(*STUDY.values(), equal_var=False).pvalue
    assert STUDY.p_value == pytest.approx(expected, rel=1e-6)
    assert STUDY.p_value < 1e-4
    assert (STUDY.counts, STUDY.measures["hurst"].auc, STUDY.warnings) == ((6, 6), 0, ())


@pytest.mark.slow
def test_the_measures_are_those_of_the_law():
    with jax.enable_x64(True):
        model = jf.OperatorScaling([0.3, 0.6], 0.6)
        lags = np.array([[1, 0], [0, 1], [1, 1], [1, -1]]) / np.sqrt([[1], [1], [2], [2]])
        lengths = np.geomspace(2**0.5, 8, 6)
        short, long = (np.asarray(model.variogram(k * lags[:, None] * lengths[:, None])) for k in (1, 2))
    heights = np.log(4 * short - long) / 2
    slopes = np.polyfit(np.log(lengths), heights.T, 1, w=lengths**-0.5)[0]
    levels = np.average(heights, 1, 1 / lengths)
    expected = [slopes.mean(), *slopes, -0.3, abs(levels[0] - levels[1]), levels.mean()]
    images = jf.sample(jax.random.key(0), model, jf.Grid((96, 96)), n=60)
    study = jf.compare(images[:30], images[30:])
    for found, truth in zip(table(study).T, expected, strict=True):
        assert abs(found.mean() - truth) < 0.003 + 4 * scipy.stats.sem(found)  # logs of means are a little low
    assert_calibrated(table(study)[:, 0], [image.hurst_stderr for image in study.images], expected[0])


def test_the_hurst_index_of_each_image_is_unbiased_and_its_error_is_true():
    images = list(exact_surfaces(0, 0.68, 60, 64))
    study = jf.compare(images[:30], images[30:])
    assert_calibrated(table(study)[:, 0], [image.hurst_stderr for image in study.images], 0.68)


def test_diagonals_are_named_as_the_picture_shows_them():
    i, j = np.indices((48, 48))
    falling = [RANDOM.normal(size=96)[i - j] + surface(seed, 0.8, (48, 48)) for seed in range(4)]
    means = {name: found.means[0] for name, found in jf.compare(falling[:2], falling[2:]).measures.items()}
    assert means["hurst_falling"] > means["hurst_rising"] + 0.05


def test_the_size_of_a_region_is_not_taken_for_anisotropy():
    large, small = [surface(seed, 0.7, (96, 96)) for seed in range(40)], []
    for seed in range(40, 80):
        small += np.split(surface(seed, 0.7, (96, 96))[:32], 3, axis=1)
    for values in jf.compare(large, small).values("anisotropy"):
        assert abs(values.mean()) < 4 * scipy.stats.sem(values)


def test_units_order_and_labels_change_nothing():
    def labelled(image):
        at = {"y": 4.1e6 + 0.1 * np.arange(len(image)), "x": 0.1 * np.arange(image.shape[1])}
        return xarray.DataArray(1e-9 * (image + 50 + np.arange(len(image))[:, None]), at).sortby("y", ascending=False)

    study = jf.compare(map(labelled, ROUGH), map(labelled, SMOOTH))
    np.testing.assert_allclose(table(study), table(STUDY) + np.log(1e-9) * np.eye(8)[7], atol=1e-4)
    np.testing.assert_allclose(study.lengths, np.multiply(STUDY.lengths, 0.1))
    nanometres = [jf.Measurement(1e3 * image, (100.0, 100.0), "nm", "nm") for image in ROUGH[:4]]
    microns = [jf.Measurement(image, (0.1, 0.1), "µm", "µm") for image in ROUGH[4:] + SMOOTH]
    study = jf.compare(nanometres + microns[:2], microns[2:])
    np.testing.assert_allclose(table(study), table(STUDY), atol=1e-4)
    assert (study.unit, study.warnings) == ("µm", ())
    turned = jf.compare(SMOOTH[::-1], ROUGH[::-1])
    for one, other in zip(STUDY.measures.values(), turned.measures.values(), strict=True):
        assert (-one.difference, one.p_adjusted, 1 - one.auc) == pytest.approx(np.array(other, object)[[2, 5, 6]])


def test_differing_pixels_are_measured_at_the_same_lengths_or_refused():
    fine = [jf.Measurement(surface(seed, 0.7, (128, 128)), (0.1, 0.1), "mm") for seed in range(12)]
    coarse = [jf.Measurement(each.values[::2, ::2], (0.2, 0.2), "mm") for each in fine]
    with pytest.raises(Refusal, match=r"differ in pixel size \(0.1 and 0.2 mm\)"):
        jf.compare(fine, coarse)
    study = jf.compare(fine, coarse, lengths=(0.4, 1.6), paired=True)
    assert kinds(study) == ["pixel-sizes"]
    assert max(abs(found.difference) for found in study.measures.values()) < 0.02  # at equal lags in pixels, 0.49
    mixed = jf.compare(fine[:3] + coarse[3:6], fine[6:9] + coarse[9:])
    assert kinds(mixed) == ["pixel-sizes"]
    assert mixed.lengths == pytest.approx((0.2 * 2**0.5, 1.6))


def test_oblong_pixels_are_not_taken_for_anisotropy():
    images = [surface(seed, 0.7, (128, 128))[::2] for seed in range(12)]
    study = jf.compare(images[:6], images[6:], spacing=(2, 1))
    assert abs(np.mean(study.values("anisotropy"))) < 0.03  # with the spacing ignored, 0.49


def test_bad_images_are_listed_and_the_rest_go_on():
    bad = {
        "constant": np.ones((40, 40)),
        "too small": SMOOTH[0][:12],
        "image on a grid": np.arange(50.0),
        "all are missing": np.full((40, 40), np.nan),
        "tilt": np.indices((40, 40)).sum(0),
        "straight along a direction": np.tile(SMOOTH[0][0], (40, 1)),
        "No such file": "absent.png",
        "pixel's diagonal": jf.Measurement(SMOOTH[0], (50.0, 50.0)),
        "pixel size is in mm": jf.Measurement(SMOOTH[0], (1.0, 1.0), "mm"),
    }
    with pytest.warns(FieldWarning, match=r"left out \(9"):
        study = jf.compare(ROUGH, bad | dict(enumerate(SMOOTH)))
    assert study.p_value == STUDY.p_value
    assert {image.name for image in study.skipped if image.name in image.error} == set(bad)


def test_what_could_mislead_is_named():
    spiky = [image + 60 * (RANDOM.random(image.shape) < 0.003) for image in ROUGH]
    scanned = [image + 2 * RANDOM.normal(size=(64, 1)) for image in SMOOTH]
    assert {"spikes", "line-offsets"} <= set(kinds(jf.compare(spiky, scanned)))
    mended = jf.compare(spiky, scanned, level_lines=True, mask_outliers=True)
    np.testing.assert_allclose(mended.measures["hurst"].means, STUDY.measures["hurst"].means, atol=0.015)
    assert kinds(jf.compare(ROUGH, SMOOTH + ROUGH[:1])) == ["repeated-image"]
    blurred = [surface(seed, 0.5, (64, 64), blur=1.5) for seed in range(8)]
    assert kinds(jf.compare(blurred[:4], blurred[4:])) == ["hurst-out-of-range", "no-power-law"]
    assert "coarse-rounding" in kinds(jf.compare([image.round() for image in ROUGH], SMOOTH))


def test_it_survives_pickle_and_is_drawn():
    for twin in (pickle.loads(pickle.dumps(STUDY)), copy.deepcopy(STUDY)):
        assert twin.to_json() == STUDY.to_json()
    across, _, scatter = jf.plot.comparison(STUDY, figure=Figure()).axes
    np.testing.assert_array_equal(scatter.lines[0].get_xydata(), table(STUDY)[:6, [2, 1]])
    lengths, curve = across.lines[1].get_data()
    squares = [np.mean((image[:, 4:] - 2 * image[:, 2:-2] + image[:, :-4]) ** 2) / 2 for image in SMOOTH]
    assert curve[np.isclose(lengths, 2)] == pytest.approx(
        scipy.stats.gmean(squares), rel=3e-3
    )  # less the bias of a log


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((ROUGH[0], SMOOTH[0]), {}, "several images"),
        ((ROUGH,), {}, "two groups"),
        ((ROUGH[:1], SMOOTH), {}, "cases has 1"),
        (([], []), {}, "cases has 0"),
        (("absent", SMOOTH), {}, "is no folder"),
        ((ROUGH[1:], SMOOTH), {"paired": True}, "equally long"),
        ((ROUGH, SMOOTH), {"lengths": (8, 2)}, "the shortest and the longest"),
        ((ROUGH, SMOOTH), {"lengths": (1, 8)}, "diagonal, 1.41, is longer"),
        ((ROUGH, SMOOTH), {"lengths": (2, 80)}, "too small for the longest"),
        ((ROUGH, SMOOTH), {"spacing": -1}, "spacing must"),
        ((ROUGH, SMOOTH), {"groups": "ab"}, "two different names"),
    ],
)
def test_bad_requests_are_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jf.compare(*arguments, **options)


def test_the_command_writes_its_files_and_lists_a_bad_one(folders):
    pathlib.Path("left/=broken.png").write_bytes(b"\x89PNG\r\n")
    pathlib.Path("left/.DS_Store").write_bytes(b"\0")
    line = "left right --groups =a b --csv images.csv --summary groups.csv --figure study.svg"
    text = run(line, code=1).stdout
    assert text.count("Left out") == 1
    assert "no diagnosis" in text
    images, groups = rows_of("images.csv"), rows_of("groups.csv")
    np.testing.assert_allclose([float(row["hurst"]) for row in images[:12]], table(STUDY)[:, 0], rtol=1e-5)
    assert (images[12]["group"], images[12]["version"], "damaged" in images[12]["error"]) == ("'=a", "1", True)
    hurst = STUDY.measures["hurst"]
    cells = [float(groups[0][key]) for key in ("controls_sd", "difference_low", "p_value", "auc_high")]
    assert cells == pytest.approx([hurst.sds[1], hurst.interval[0], hurst.p_value, hurst.auc_interval[1]], rel=1e-5)
    assert pathlib.Path("study.svg").stat().st_size > 10_000
    assert "--overwrite" in run(line, code=1).stderr
    assert "another output" in run("left right --csv a.csv --summary a.csv", code=1).stderr
    document = json.loads(run("left right --json --summary all.json", code=1).stdout)
    assert document == json.loads(pathlib.Path("all.json").read_text())
    assert (document["version"], document["groups"], document["p_value"]) == (1, ["left", "right"], STUDY.p_value)


def test_folders_are_paired_by_name_and_not_by_order(folders):
    pathlib.Path("left/p0_left.npy").unlink()
    pathlib.Path("right/p4_right.npy").write_text("")
    document = json.loads(run("left right --paired --json", code=1).stdout)
    expected = scipy.stats.ttest_rel(*(values[[1, 2, 3, 5]] for values in STUDY.values())).pvalue
    assert document["p_value"] == pytest.approx(expected, rel=1e-6)
    assert {pathlib.Path(image["name"]).stem for image in document["skipped"]} == {"p0_right", "p4_left", "p4_right"}


def test_a_table_as_a_spreadsheet_saves_it(folders):
    lines = [
        f"{patient};{group};..\\{side}\\p{patient}_{side}.npy;0,1"
        for side, group, order in (("right", "Control", range(6)), ("left", "osteoporosis", range(5, -1, -1)))
        for patient in order
    ]
    pathlib.Path("tables").mkdir()
    path = pathlib.Path("tables/study.csv")
    path.write_text("\r\n".join(["Patient;Group;File;Spacing", *lines, ";;;"]), "utf-8-sig")
    study = jf.compare(path, paired=True)
    assert (study.groups, study.lengths[1]) == (("osteoporosis", "Control"), pytest.approx(0.8))
    assert study.p_value == pytest.approx(scipy.stats.ttest_rel(*STUDY.values()).pvalue, rel=1e-6)
    path.write_text("\n".join(["patient;group;file;spacing", *lines, "9;other;absent.png;1"]))
    assert "--groups" in run(str(path), code=1).stderr
    assert "has no group 'x'" in run(f"{path} --groups x control", code=1).stderr
    assert run(f"{path} --groups control osteoporosis").stdout.startswith("Control against osteoporosis: 6 and 6")
    path.write_text("\n".join(["patient;group;file;spacing", *lines]).replace("\n1;", "\n2;"))
    assert kinds(jf.compare(path)) == ["repeated-patient"]
    path.write_text("a,b\n1,2\n")
    assert "column named file" in run(str(path), code=1).stderr
    assert "CSV table" in run("left/p1_left.npy", code=1).stderr


@pytest.mark.thorough
def test_small_regions_do_not_lower_h():
    tiles = [
        tile
        for seed in range(6)
        for row in np.split(numpy_surface(seed, 0.6, size=288), 12)
        for tile in np.split(row, 12, 1)
    ]
    study = jf.compare(tiles[::2], tiles[1::2])
    hursts = table(study)[:, 0]
    assert abs(hursts.mean() - 0.6) < 3 * hursts.std() / len(hursts) ** 0.5 < 0.015
