"""docs/reference.md pins every public name and signature.

A released line there may gain optional arguments at its end, and must not change in any other way.
After adding to the interface, rewrite the page with `python -m tests.test_public_interface`.
"""

import dataclasses
import inspect
import pathlib
import subprocess
import sys

import jaxfields as jf
from jaxfields import plot
from jaxfields.numerics.contracts import is_hook

PAGE = pathlib.Path(__file__).parents[1] / "docs" / "reference.md"
INTRODUCTION = """# Reference

This is the whole public interface; anything else may change. `help(jf.name)` gives shapes, formulas and an example.
A test compares this page with the code.
"""
SECTIONS = {
    "domains": "Domains",
    "models": "Models",
    "samplers": "Sampling",
    "conditioning": "Conditioning",
    "analysis": "Measuring",
    "fitting": "Fitting",
    "workflows": "Workflows",
    "io": "Files",
    "ensemble": "Ensembles",
    "plot": "Plots, in `jaxfields.plot`",
}
# Users receive these and do not build them, so their constructors are not promised.
RECEIVED = {"Model", "Plan", "FitResult", "HurstEstimate", "Kriging"}
RECEIVED |= {"Comparison"}
CONTRACT_CONSTANTS = {"bounds", "storable", "is_constant", "is_piecewise_constant", "known_positive_definite"}
CONTRACT_CONSTANTS |= {"has_units"}
RESULTS = {"select_bands", "variogram_error", "anisotropy", "isotropy_test", "estimate_orientation"}
RESULTS |= {"local_orientation", "estimate_cone", "riesz_transform"}
RESULTS |= {"detect_spots"}
RESULTS |= {"structure_functions"}


def signature(function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self" and p.name[0] != "_"]
    return str(inspect.Signature([p.replace(annotation=inspect.Parameter.empty) for p in parameters]))


def members(kind):
    if kind is jf.Plan:
        return ["method", "domain", "noise_size", "reason"]
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind._fields
    if kind.__name__ not in RECEIVED:
        fields = [name for name in fields if name not in inspect.signature(kind).parameters]
    others = [name for name in dir(kind) if name not in {*dir(tuple), *getattr(kind, "__dataclass_fields__", fields)}]
    described = [
        name + (signature(getattr(kind, name)) if callable(getattr(kind, name)) else "")
        for name in others
        if name[0] != "_" and name not in CONTRACT_CONSTANTS and not is_hook(kind, name)
    ]
    return [name for name in fields if name[0] != "_"] + described


def entry(name, value):
    head = name if name in RECEIVED else name + signature(value)
    summary = " ".join(inspect.getdoc(value).split("\n\n")[0].split())
    parts = members(value) if inspect.isclass(value) else []
    if name in RESULTS:
        parts = inspect.signature(value).return_annotation._fields
    details = (
        f"  \n  {'Gives' if name in RESULTS else 'Has'} {', '.join(f'`.{part}`' for part in parts)}." if parts else ""
    )
    return f"- **`{head}`**  \n  {summary}{details}"


def reference():
    public = {name: getattr(jf, name) for name in jf.__all__ if name != "plot"}
    public |= {name: getattr(plot, name) for name in plot.__all__}
    text = INTRODUCTION
    for layer, title in SECTIONS.items():
        names = sorted(name for name, value in public.items() if value.__module__.split(".")[1] == layer)
        text += f"\n## {title}\n\n" + "".join(f"{entry(name, public[name])}\n" for name in names)
    return text


def test_names_and_signatures_are_as_the_reference_says():
    assert reference() == PAGE.read_text()


def test_every_public_name_has_an_example():
    values = [getattr(jf, name) for name in jf.__all__ if name not in {"plot", "Measurement", *RECEIVED}]
    assert [
        value for value in values + [getattr(plot, name) for name in plot.__all__] if ">>>" not in value.__doc__
    ] == []


def test_importing_has_no_side_effects():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxfields as jf
[getattr(jf, name) for name in jf.__all__ if name != "plot"]
assert not {"matplotlib", "PIL", "tifffile", "pydicom", "typer", "zarr", "xarray"} & set(sys.modules)
assert before.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 2)  # which fails once a back end has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)


if __name__ == "__main__":
    PAGE.write_text(reference())
