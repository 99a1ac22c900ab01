import json
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfields as jf
from jaxfields.io.atomic import atomic_file
from jaxfields.io.models import document, from_document, stored_types

FIXTURES = pathlib.Path(__file__).parent / "fixtures" / "models-1"
MAP = np.linspace(0.3, 0.6, 6).reshape(2, 3)
GRID = jf.Grid((2, 3), (0.5, 0.25), origin=(1, 0))
CONE = jf.Elementary(0.3, 1.2, 0.4, 2.0)
# Each has a file of format version 1, which every release must read as this model. Never rewrite those files.
MODELS = {
    "self-affine": jf.SelfAffine(1.2, 0.5, roll_off=64.0, cut_off=4.0, blur=0.5, knee="sharp"),
    "self-affine-detail": jf.SelfAffine(
        0.7, cut_off=(2, 2), detail=jf.Detail((64, 2), [[0, 1], [1, 0.5]], jf.Grooves((32, 4), [3, 1], 1.5, 40))
    ),
    "fbf": jf.FBF(0.3, 1e-9),
    "fgn": jf.FGN(0.7, 2.0, step=0.5),
    "elementary": CONE,
    "afbf-fourier": jf.AFBF(jf.Fourier(0.5, [0.2], [0.1]), jf.Exp(jf.Fourier(-3.0, [1.0, 0.5]))),
    "afbf-sigmoid": jf.AFBF(jf.Sigmoid(jf.Fourier(0.5, [2.0], [0.1])), 2.0),
    "afbf-steps": jf.AFBF(jf.Steps([-0.5, 0.5], [0.2, 0.8]), 2.0),
    "afbf-piecewise": jf.AFBF(jf.PiecewiseLinear([0, 1], [0.2, 0.8]), jf.SmoothSteps([0, 1], [1, 5], 0.3)),
    "afbf3d": jf.AFBF3D(0.4, 2.0, 3.0),
    "operator-scaling": jf.OperatorScaling((0.3, 0.5), 0.7, 2.0, eigenvectors=((1.0, 1.0), (0.0, 1.0))),
    "exponential": jf.Exponential((3.0, 1.0), 2.0, angle=0.5),
    "gaussian": jf.Gaussian(4.0),
    "matern": jf.Matern(1.5, 4.0, 2.0),
    "sheet": jf.BrownianSheet((0.3, 0.6), 2.0),
    "sum": jf.Sum([jf.FBF(0.8), jf.Exponential(2.0)]),
    "mapped-log-normal": jf.Mapped(jf.Exponential(4.0), jf.LogNormal(0.5)),
    "mapped-moments": jf.Mapped(jf.Exponential(4.0), jf.Moments(-1.0, 5.0)),
    "mapped-two-phase": jf.Mapped(jf.Exponential(4.0), jf.TwoPhase(0.3)),
    "mapped-quantiles": jf.Mapped(
        jf.FBF(0.7), jf.Quantiles([0, 1, 5], [0, 0.75, 1]), nugget=0.01, tilt=[1, 0], longest=32.0
    ),
    "texture": jf.Texture(
        jf.FBF(0.7),
        jf.Quantiles([0, 1]),
        stored_types()["Scattering"]([[-1.0]], [[0.9, 0.2]], [[0.0], [1.0]], [[[0.5] * 6]] * 2, spacing=[2.0]),
        tilt=[0.25],
    ),
    "poisson": jf.FractionalPoisson(0.25, 3.0),
    "mbf": jf.MBF(MAP, 2.0, grid=GRID),
    "lafbf": jf.LAFBF(0.3, MAP, 0.2, window="hard"),
    "gafbf": jf.GAFBF(MAP, 2.0, grid=GRID),
    "warped-affine": jf.Warped.affine(CONE, [[1, 2], [0, 1]]),
    "warped-rotation": jf.Warped.rotation(CONE, MAP, grid=GRID),
    "warped-conformal": jf.Warped.conformal(CONE, [0.1, 0.2, 0.3]),
}


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize("name", MODELS)
def test_models_round_trip_and_released_files_open(name, tmp_path):
    jf.save_model(tmp_path / "model.json", MODELS[name])
    assert_same(jf.load_model(tmp_path / "model.json"), MODELS[name])
    assert_same(jf.load_model(FIXTURES / f"{name}.json"), MODELS[name])


def test_every_type_has_a_file_and_every_model_a_type():
    own = [name for name, kind in stored_types().items() if kind.__module__.startswith("jaxfields.")]
    own = [name for name in own if name != "Warp"]  # the base of the warps
    text = "".join(path.read_text() for path in FIXTURES.iterdir())
    assert [name for name in own if f'"type": "{name}"' not in text] == []
    models = {name for name in jf.__all__ if isinstance(kind := getattr(jf, name), type) and issubclass(kind, jf.Model)}
    assert models - set(own) == {"Model", "Stationary", "Spectral", "Intrinsic", "Nonstationary"}


@given(st.floats(1e-6, 1 - 1e-6), st.floats(1e-100, 1e100))
def test_no_digit_is_lost(hurst, scale):
    assert_same(from_document(json.loads(json.dumps(document(jf.FBF(hurst, scale)))))[0], jf.FBF(hurst, scale))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_a_windows_editor_opens(encoding, tmp_path):
    (tmp_path / "model.json").write_text((FIXTURES / "elementary.json").read_text(), encoding, newline="\r\n")
    assert_same(jf.load_model(tmp_path / "model.json"), CONE)


def test_a_callable_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(ValueError, match=r"model\.topothesy holds a user's callable"):
        jf.save_model(tmp_path / "model.json", jf.AFBF(0.5, lambda theta: 2 + jnp.cos(2 * theta)))
    assert list(tmp_path.iterdir()) == []


def test_a_file_is_replaced_only_when_asked_and_only_whole(tmp_path):
    path = tmp_path / "model.json"
    jf.save_model(path, jf.FBF(0.3))
    with pytest.raises(FileExistsError, match="exists"):
        jf.save_model(path, jf.FBF(0.4))
    with pytest.raises(TypeError), atomic_file(path, overwrite=True) as file:
        file.write("not bytes")
    assert (jf.load_model(path).hurst, list(tmp_path.iterdir())) == (0.3, [path])
    jf.save_model(path, jf.FBF(0.4), overwrite=True)
    assert jf.load_model(path).hurst == 0.4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("}\n}", "", "not JSON"),
        ("jaxfields-model", "other", "not a model file"),
        ('"version": 1', '"version": 2', "format version is 2"),
        ("Elementary", "eval", "unknown type 'eval'"),
        ('"hurst": 0.3', '"hurst": 3', "hurst must be in"),
        ('"hurst": 0.3', '"hurst": "0.3"', "hurst must be real"),
        ('"scale"', '"scales"', "scales"),
    ],
)
def test_a_damaged_file_gets_one_line_that_names_the_cause(old, new, message, tmp_path):
    (tmp_path / "model.json").write_text((FIXTURES / "elementary.json").read_text().replace(old, new))
    with pytest.raises(ValueError, match=rf"^\S*model\.json: [^\n]*{message}"):
        jf.load_model(tmp_path / "model.json")
