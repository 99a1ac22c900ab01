"""Every release keeps what each earlier one promised. `record.py` wrote the folders beside this file."""

import json
import pathlib
import shutil
import warnings

import numpy as np
import pytest
import xarray

import jaxfields as jf
from tests.promises import interface
from tests.promises.record import ENSEMBLE, FIELD, LAGS, MODELS

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=sorted(pathlib.Path(__file__).parent.glob("release-*")), ids=lambda folder: folder.name)
def promised(request, tmp_path, monkeypatch):
    """What a release promised, with a copy of its files as the working folder."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "files"))
    monkeypatch.setattr("jaxfields.cli.running._keep_compiled_code", lambda: None)
    return json.loads(pathlib.Path("promised.json").read_text())


def broken_calls(old, new):
    """The parameters through which a call that suited the old signature would now fail or mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    broken = []
    for place, (name, kind, default) in enumerate(old):
        new_place, new_kind, new_default = now.pop(name, (None, None, None))
        reachable = new_kind in (kind, "POSITIONAL_OR_KEYWORD") and (kind not in POSITIONAL or new_place == place)
        if not reachable or default not in (None, new_default):
            broken.append(name)
    return broken + [name for name, (_, kind, default) in now.items() if default is None and "VAR" not in kind]


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, *, c=2: None, []),
        (lambda a=0, b=1, d=3, c=2, *, e=4, **others: None, []),
        (lambda a, d=3, b=1, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, b=5, *, c: None, ["b", "c"]),
        (lambda x, b=1, *, c=2: None, ["a", "x"]),
        (lambda a, /, b=1, *, c=2, d: None, ["a", "d"]),
    ],
)
def test_a_break_is_told_from_an_addition(function, broken):
    assert broken_calls(interface.signature(lambda a, b=1, *, c=2: None), interface.signature(function)) == broken


def test_python_programs_still_work(promised):
    current, broken = interface.python_interface(), []
    assert set(promised["python"]) <= set(current)
    for name, old in promised["python"].items():
        new = current[name]
        broken += [f"{name}({part})" for part in broken_calls(old.get("signature", []), new.get("signature", []))]
        for member, signature in old.get("members", {}).items():
            found = new["members"].get(member, "missing")
            if type(found) is not type(signature) or broken_calls(signature or [], found or []):
                broken.append(f"{name}.{member}")
        # A tuple may not even gain a field, since programs unpack it.
        if "fields" in old and old["fields"] != new.get("fields"):
            broken.append(f"the fields of {name}")
    assert broken == []


def test_command_lines_still_work(promised):
    current = interface.command_interface()
    for name, old in promised["commands"].items():
        arguments, options = current[name]["arguments"], current[name]["options"]
        assert arguments[: len(old["arguments"])] == old["arguments"], name
        assert {flag: options.get(flag) for flag in old["options"]} == old["options"], name
        added = [*arguments[len(old["arguments"]) :], *(options[flag] for flag in options.keys() - old["options"])]
        assert not any(usage["required"] for usage in added), name


def test_reports_keep_their_members_and_columns(promised):
    old, new = promised["report"], interface.report_interface()
    assert {name: new["json"].get(name) for name in old["json"]} == old["json"]
    assert new["columns"][: len(old["columns"])] == old["columns"]


@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_keeps_its_law_and_simulates(name, promised):
    model, saved = jf.load_model(name), json.loads(pathlib.Path(name).read_text())["simulation"]
    np.testing.assert_allclose(model.variogram(LAGS), promised["variograms"][name], rtol=1e-4)
    said = interface.run(f"simulate again.npy --model {name}")
    assert ("field may differ" in said) == (saved.get("release", jf.__version__) != jf.__version__)
    field, used = np.load("again.npy"), json.loads(pathlib.Path("again.npy.json").read_text())["simulation"]
    assert list(field.shape) == saved["shape"]
    assert all(used[key] == saved[key] for key in saved.keys() - {"release", "stream", "extent"})
    assert field.mean() == pytest.approx(saved["mean"]) if "mean" in saved else field[0, 0] == 0
    # One small image gives its mean squared step to about 25%.
    expected = model.variogram([0.0, saved["spacing"][1]]) + saved["nugget"]
    assert 0.5 < np.mean(np.diff(field) ** 2) / 2 / expected < 2


def test_an_ensemble_opens_and_extends(promised):
    def load():
        return xarray.open_zarr("ensemble.zarr", consolidated=False, chunks=None).load()

    before = load()
    with np.load("ensemble-of-6.npz") as archive:
        theirs = dict(archive)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        interface.run(f"{ENSEMBLE} -n 6")
    after = load()
    assert after.done.values.tolist() == [1] * 6
    np.testing.assert_array_equal(after.field[:3], before.field)
    np.testing.assert_allclose(after.hurst, theirs["hurst"], rtol=1e-6)
    assert np.isfinite(after.field).all()
    # Either the new fields are those that the release would have drawn, or the user is told.
    same = np.allclose(after.field, theirs["field"], atol=1e-2)
    assert [warning.message.kind for warning in caught] == ([] if same else ["other-release"])


def test_an_unfinished_field_opens_and_is_finished_as_it_was_begun(promised):
    def load():
        return xarray.open_zarr("field.zarr", consolidated=False, chunks=None).field.values

    if not pathlib.Path("field.zarr").exists():
        pytest.skip("this release wrote no large fields")
    whole = load()
    pathlib.Path("field.zarr/field/c/0").unlink()
    assert np.isnan(load()).all()
    interface.run(FIELD)
    np.testing.assert_allclose(load(), whole, atol=1e-3)
