import os
import pathlib
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from PIL import Image

import jaxfields as jf
from jaxfields.numerics.storable import STORABLE
from jaxfields.samplers import table

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))


@pytest.mark.docs
@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path):
    subprocess.run([sys.executable, "-c", code(page)], cwd=tmp_path, check=True)
    for name in re.findall(r"\]\([./]*images/(.*?)\)", page.read_text()):
        if f'"{name}"' in code(page):
            with Image.open(tmp_path / name) as picture:
                assert np.std(picture.convert("L")) > 10
                if os.environ.get("JAXFIELDS_KEEP_PICTURES"):  # with a palette, a picture is a third of the size
                    picture.convert("RGB").quantize(128).save(ROOT / "docs" / "images" / name, optimize=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", page.read_text().replace(code(page), ""))
    assert [target for target in targets if "." in target and not (page.parent / target).exists()] == []


@pytest.fixture
def extension(monkeypatch):
    """What the architecture page defines, with its sampler in the table. Nothing of it outlives the test."""
    names = {"__name__": "extension"}
    exec(code(ROOT / "docs" / "architecture.md"), names)
    monkeypatch.setattr(table, "SAMPLERS", (names["ROW"], *table.SAMPLERS))
    yield names["Triangle"]
    del STORABLE["Triangle"]


def test_a_model_from_one_file_is_sampled_fitted_kriged_and_saved(extension, tmp_path):
    model, grid = extension(4.0, 2.0), jf.Grid(12)
    exact = 4 * np.maximum(1 - np.abs(np.subtract.outer(np.arange(12), np.arange(12))) / 4, 0)
    for method in ("moving-sum", "cholesky"):
        plan = jf.plan(model, grid, method=method)
        factor = jax.jacobian(lambda noise, plan=plan: jf.from_noise(noise, model, plan))(np.zeros(plan.noise_size))
        np.testing.assert_allclose(factor @ factor.T, exact, atol=1e-4)
    assert jf.plan(extension(2.5), grid).method == "cholesky"

    series = np.convolve(np.random.default_rng(0).normal(size=8000), np.ones(4), "valid")
    result = jf.fit(extension(2.5), jf.empirical_variogram(series))
    assert abs(result.model.length - 4) < 4 * result.stderr.length < 1

    kriged = jf.krige(model, np.array([[1.0], [5.0]]), [3.0], points=[[0.0]], mean=0.0)
    np.testing.assert_allclose(kriged.mean, [3 * 0.75, 0], atol=1e-4)

    jf.save_model(tmp_path / "model.json", model)
    assert repr(jf.load_model(tmp_path / "model.json")) == repr(model)
