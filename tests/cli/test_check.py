import functools

import pytest
from typer.testing import CliRunner

import jaxfields as jf
from jaxfields.cli import app
from jaxfields.workflows import self_check


@pytest.mark.parametrize(("hurst", "code", "word"), [(0.5, 0, "ok"), (0.55, 1, "FAILED")])
def test_a_wrong_law_fails_and_the_right_one_passes(monkeypatch, hurst, code, word):
    run = functools.partial(self_check.check_law, jf.FBF(hurst), jf.Grid(4096), lambda lag: abs(lag[0]) / 2)
    monkeypatch.setattr(self_check, "CHECKS", {"a path": run})
    done = CliRunner().invoke(app, ["check"])
    assert done.exit_code == code
    assert done.stdout.splitlines()[-1].endswith(word)
