"""The public interface as JSON, read from whichever jaxfields is imported."""

import csv
import dataclasses
import inspect
import json
import pathlib

import numpy as np
import typer.main
from typer.testing import CliRunner

import jaxfields as jf
from jaxfields.cli import app
from jaxfields.numerics.hooks import is_hook

# Users receive these and do not build them, so their constructors are not promised.
RECEIVED = {
    "Model",
    "Plan",
    "FitResult",
    "HurstEstimate",
    "Kriging",
    "Analysis",
    "Comparison",
    "PowerSpectrum",
    "Likelihood",
}
CONTRACT_CONSTANTS = {"bounds", "storable", "is_constant", "is_piecewise_constant", "known_positive_definite"}
PLAN_MEMBERS = {"method", "domain", "noise_size", "reason"}


def signature(function):
    """``[name, kind, default]`` for each parameter. The default is its ``repr``, or null if it is required."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]


def members(kind):
    """Each public attribute of a class: its signature if it is a method, or null."""
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    inherited = dir(tuple) if issubclass(kind, tuple) else []
    names = {name for name in [*dir(kind), *fields] if not name.startswith("_") and name not in inherited}
    names = {name for name in names - CONTRACT_CONSTANTS if not is_hook(kind, name)}
    if kind is jf.Plan:
        names = PLAN_MEMBERS & {*names, *kind.__abstractvars__, *kind.__annotations__}
    values = {name: getattr(kind, name, None) for name in sorted(names)}
    return {name: signature(value) if inspect.isroutine(value) else None for name, value in values.items()}


def entry(name, value):
    found = {} if name in RECEIVED else {"signature": signature(value)}
    if inspect.isclass(value):
        found["members"], result = members(value), value
    else:
        result = inspect.signature(value).return_annotation
    return found | ({"fields": list(result._fields)} if hasattr(result, "_fields") else {})


def python_interface():
    public = {name: getattr(jf, name) for name in jf.__all__ if name != "plot"}
    public |= {f"plot.{name}": getattr(jf.plot, name) for name in jf.plot.__all__}
    return {name: entry(name, value) for name, value in sorted(public.items()) if callable(value)}


def command_interface():
    """For each command: its arguments in order, and its options by every spelling."""

    def describe(command):
        def usage(p):
            return {"required": p.required, "count": p.nargs, "repeats": p.multiple, "default": repr(p.default)}

        arguments = [p for p in command.params if p.param_type_name == "argument"]
        options = [p for p in command.params if p.param_type_name == "option"]
        return {
            "arguments": list(map(usage, arguments)),
            "options": {flag: usage(p) | {"switch": p.is_flag} for p in options for flag in p.opts + p.secondary_opts},
        }

    group = typer.main.get_command(app)
    return {"jaxfields": describe(group)} | {name: describe(command) for name, command in group.commands.items()}


def run(line):
    """The standard output of a command, in this process."""
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def save_image(path):
    """A fractional Brownian field of H = 0.4 and level 100, made without jaxfields."""
    points = np.indices((32, 32)).reshape(2, -1).T + 1.0
    power = np.linalg.norm(points[:, None] - points, axis=-1) ** 0.8
    radial = np.linalg.norm(points, axis=-1) ** 0.8
    factor = np.linalg.cholesky((radial[:, None] + radial - power) / 2)
    np.save(path, 100 + (factor @ np.random.default_rng(0).standard_normal(len(points))).reshape(32, 32))


def json_types(value, path=""):
    """The JSON type of each member, by its dotted path."""
    if isinstance(value, dict):
        return {name: kind for key, item in value.items() for name, kind in json_types(item, f"{path}.{key}").items()}
    return {path[1:]: "number" if type(value) in (int, float) else type(value).__name__}


def report_interface():
    """The members of `analyze --json` and the columns of its table. It writes in the working folder."""
    save_image("image.npy")
    report = json.loads(run("analyze image.npy --model fbf --json --csv table.csv"))
    with pathlib.Path("table.csv").open(encoding="utf-8-sig") as table:
        return {"json": json_types(report), "columns": next(csv.reader(table))}
