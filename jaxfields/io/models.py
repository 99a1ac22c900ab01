"""Models as JSON. docs/saved-models.md gives the format."""

import dataclasses
import importlib
import inspect
import json
import pathlib
import pkgutil
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import numpy as np

from jaxfields import models
from jaxfields.domains import Grid
from jaxfields.io.atomic import Path, atomic_file
from jaxfields.models.angles.base import Constant
from jaxfields.models.base import Model, check_model
from jaxfields.numerics.cache import cached
from jaxfields.numerics.storable import STORABLE
from jaxfields.numerics.tracing import is_concrete

FORMAT, VERSION = "jaxfields-model", 1
MAX_BYTES = 2**30

Json: TypeAlias = "str | float | Sequence[Json] | Mapping[str, Json] | None"


@cached()
def _import_models() -> None:
    for module in pkgutil.walk_packages(models.__path__, f"{models.__name__}."):
        importlib.import_module(module.name)


def stored_types() -> dict[str, type]:
    """The classes that a file may name. A name, and its arguments' names, are part of the format."""
    _import_models()
    concrete = {name: kind for name, kind in STORABLE.items() if kind.storable and not inspect.isabstract(kind)}
    return {**concrete, "Grid": Grid}


def save_model(path: Path, model: Model, *, overwrite: bool = False) -> None:
    """Write a model as readable JSON, with a format version. A model that holds a user's callable is refused.

    >>> import tempfile, jaxfields as jf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jf.save_model(f"{folder}/model.json", jf.FBF(0.3))
    ...     jf.load_model(f"{folder}/model.json")
    FBF(hurst=0.3, scale=1)
    """
    write_document(path, document(model), overwrite)


def load_model(path: Path) -> Model:
    """Read a model that `save_model` or the command line wrote, in this release or an earlier one.

    >>> load_model("no-such-model.json")
    Traceback (most recent call last):
    FileNotFoundError: [Errno 2] No such file or directory: 'no-such-model.json'
    """
    return read_document(path)[0]


def document(model: Model, simulation: Mapping[str, Json] | None = None) -> dict[str, Json]:
    """The JSON form of a model, and optionally of how it was or should be simulated."""
    check_model(model)
    if not is_concrete(model):
        raise TypeError("model has traced parameters, so it cannot be saved")
    encoded = _encode(model, "model")
    _decode(encoded, "model")  # what cannot be read back, such as a fit that ended in NaN, is not written
    return {
        "format": FORMAT,
        "version": VERSION,
        "model": encoded,
        **({"simulation": simulation} if simulation else {}),
    }


def write_document(path: Path, content: Mapping[str, Json], overwrite: bool) -> None:
    with atomic_file(path, overwrite) as file:
        file.write(f"{_format(content, '')}\n".encode())


def read_document(path: Path) -> tuple[Model, dict[str, Json]]:
    """The model in a file, and its simulation settings, which may be empty."""
    source = pathlib.Path(path)
    if source.stat().st_size > MAX_BYTES:
        raise ValueError(f"{source}: a model file has at most {MAX_BYTES:,} bytes")
    try:
        content = json.loads(source.read_bytes())  # finds a byte-order mark, and UTF-16
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{source}: not a model file, as it is not JSON ({error})") from None
    try:
        return from_document(content)
    except (ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"{source}: {error}") from None


def from_document(content: object) -> tuple[Model, dict[str, Json]]:
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f'not a model file, as it lacks "format": "{FORMAT}"')
    if content.get("version") != VERSION:
        raise ValueError(
            f"its format version is {content.get('version')!r}, and this release reads the integer {VERSION}"
        )
    model, simulation = _decode(content.get("model"), "model"), content.get("simulation", {})
    check_model(model)
    assert isinstance(model, Model)
    if not isinstance(simulation, dict):
        raise ValueError(f'"simulation" must be an object; got {simulation!r}')
    return model, simulation


def _encode(value: object, where: str) -> Json:
    if isinstance(value, Constant):
        value = value.values
    if value is None or isinstance(value, str | int | float):
        return value
    if eqx.is_array(value):
        return np.asarray(value, np.float64).tolist()
    if isinstance(value, tuple | list):
        return [_encode(item, f"{where}[{index}]") for index, item in enumerate(value)]
    if stored_types().get(type(value).__name__) is not type(value):
        raise ValueError(
            f"{where} holds a user's callable or class, which JSON cannot store. Use numbers, arrays, or one of "
            "Fourier, Steps, PiecewiseLinear and SmoothSteps"
        )
    names = _members(type(value))
    return {"type": type(value).__name__, **{name: _encode(getattr(value, name), f"{where}.{name}") for name in names}}


def _members(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.init]


def _decode(value: object, where: str) -> object:
    if isinstance(value, list):
        return [_decode(item, where) for item in value]
    if not isinstance(value, dict):
        return value
    name = value.get("type")
    if not isinstance(name, str) or name not in stored_types():
        raise ValueError(f"{where} has the unknown type {name!r}; the types are {', '.join(stored_types())}")
    known = _members(stored_types()[name])
    if unknown := set(value) - {"type", *known}:
        raise ValueError(f"{where} has the unknown member {min(unknown)!r}; {name} takes {', '.join(known)}")
    return stored_types()[name](
        **{key: _decode(item, f"{where}.{key}") for key, item in value.items() if key != "type"}
    )


def _format(value: Json, indent: str) -> str:
    """JSON with one member a line, but a list of numbers on one line."""
    inner = indent + "  "
    if isinstance(value, Mapping):
        members = [f"{inner}{json.dumps(key)}: {_format(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(members) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        return "[\n" + ",\n".join(inner + _format(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False, allow_nan=False)
