"""What is exported is documented. `tests/promises` checks that it stays."""

import inspect
import pathlib
import re
import subprocess
import sys
import typing

import optax

import jaxfields as jf
from jaxfields import plot
from tests.promises.interface import RECEIVED, python_interface

PAGE = pathlib.Path(__file__).parents[1] / "docs" / "reference.md"


def test_the_reference_lists_every_public_name():
    assert sorted(re.findall(r"`(.*?)`", PAGE.read_text().split("##", 1)[1])) == sorted(python_interface())


def test_every_public_name_has_an_example():
    values = [getattr(jf, name) for name in jf.__all__ if name not in {"plot", "Measurement", *RECEIVED}]
    assert [
        value for value in values + [getattr(plot, name) for name in plot.__all__] if ">>>" not in value.__doc__
    ] == []


def test_help_shows_short_signatures_and_no_hooks():
    values = [getattr(jf, name) for name in jf.__all__ if name not in {"plot", *RECEIVED}]
    assert [value for value in values if len(str(inspect.signature(value))) > 620] == []
    model = jf.AFBF(0.5)
    assert {"variogram", "covariance"} <= set(dir(model))
    assert not {"variogram_at", "is_valid", "as_afbf"} & {*dir(model), *dir(jf.AFBF)}
    functions = [jf.sample, jf.plan, jf.from_noise, jf.krige, jf.likelihood, jf.fit]
    assert all(typing.get_type_hints(each, localns={"optax": optax}) for each in functions)
    assert str(typing.get_type_hints(jf.sample)["return"]).startswith("<class 'jaxtyping.Float")


def test_importing_has_no_side_effects():
    script = """
import sys, jax
before = dict(jax.config.values)
import optax

import jaxfields as jf
[getattr(jf, name) for name in jf.__all__ if name != "plot"]
assert not {"matplotlib", "PIL", "tifffile", "pydicom", "typer", "zarr", "xarray"} & set(sys.modules)
assert before.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 2)  # which fails once a back end has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)
