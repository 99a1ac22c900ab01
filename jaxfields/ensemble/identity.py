"""The attributes that say which ensemble or field a store holds, and whether a run may add to it."""

import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

import jaxfields
from jaxfields.domains import Grid
from jaxfields.ensemble.generator import Batch, Generator
from jaxfields.io.models import document, from_document
from jaxfields.models.base import Model
from jaxfields.numerics.notices import Refusal
from jaxfields.numerics.white_noise import STREAM
from jaxfields.samplers.base import Plan
from jaxfields.samplers.ranges import Uniform

FORMAT, VERSION = "jaxfields-ensemble", 1
FIELD_FORMAT, FIELD_VERSION = "jaxfields-field", 1
Attributes = Mapping[str, Any]  # parsed JSON

_SETTINGS = ("model", "vary", "seed", "grid", "dtype", "periodic")
_PROBES = 16  # values of field 0, and of each of its parameters, in the fingerprint
_ROUNDED_STEPS = 0.05  # far from the origin, float32 rounds a step by much more than a value
_ROUNDING = 1e-3  # devices differ by less than this, and two different draws by about 1


def describe(generator: Generator, grid: Grid, seed: int, first: Batch) -> Attributes:
    """The attributes of a new store, whose first chunk is ``first``."""
    prior, plan = generator.prior, generator.plan
    vary = jax.tree.map(lambda end: end.tolist(), prior.ranges) if isinstance(prior, Uniform) else prior and "function"
    field = np.ravel(first.fields[0]).astype(np.float64)
    probes = field[np.linspace(0, len(field) - 1, _PROBES).astype(int)] / (np.abs(field).max() or 1)
    # Logarithms, so that parameters of any size are compared relatively.
    drawn = [np.log(np.abs(np.ravel(part[0])[:_PROBES]) + 1e-30) for part in first.parameters.values()]
    attributes = {
        "format": FORMAT,
        "version": VERSION,
        "model": document(generator.model),
        "vary": vary,
        "seed": int(seed),
        "grid": {"shape": grid.shape, "spacing": grid.spacing, "origin": grid.origin},
        "dtype": str(first.fields.dtype),
        **({"periodic": True} if plan.is_periodic else {}),
        "release": jaxfields.__version__,
        "stream": f"{STREAM}: {plan.method}, {plan.details()}",
        "fingerprint": np.concatenate([probes, *drawn]).tolist(),
    }
    return json.loads(json.dumps(attributes))


def draws_alike(name: str, found: Attributes, wanted: Attributes, plan_is_given: bool) -> bool:
    """Whether this run gives the numbers of the store's latest one. It raises unless it gives the same law.

    Another release may draw other numbers. So may a machine that rounds otherwise, since a `Texture`'s descent and a
    planner's choices magnify rounding. They can share a store: field i takes the noise numbered i, which is
    independent of all the rest whichever plan shapes it, and it keeps its parameters.
    """
    if found.get("format") != FORMAT:
        raise FileExistsError(f"{name} exists and is not a jaxfields ensemble; it was left untouched")
    if found.get("version") != VERSION:
        raise ValueError(f"{name} has format version {found.get('version')!r}, and this release writes {VERSION}")
    latest = [found, *found.get("continued", [])][-1]
    settings = _with_current_model(found)
    different = [setting for setting in _SETTINGS if settings.get(setting) != wanted.get(setting)]
    ours, theirs = wanted["fingerprint"], latest.get("fingerprint", [])
    same_release, same_fields = latest.get("release") == wanted["release"], _close(ours[:_PROBES], theirs[:_PROBES])
    stream = str(latest.get("stream"))
    if not different:
        if stream.partition(":")[0] != STREAM or (same_release and plan_is_given and stream != wanted["stream"]):
            different = [f"stream ({stream}, not {wanted['stream']})"]
        elif not _close(ours[_PROBES:], theirs[_PROBES:]):
            different = ["function of parameters"]
    if different:
        cause = f"{name} was made with another {', '.join(different)}"
        raise Refusal("other-ensemble", cause, "it was left untouched. Write to a new path")
    return same_fields


def describe_field(model: Model, plan: Plan, grid: Grid, seed: int, first: np.ndarray) -> Attributes:
    """The attributes of the store of one large field, whose first tile is ``first``."""
    steps = np.diff(first.ravel()[: 2**16]).astype(np.float64)  # which show any other noise, whatever the level
    probes = (
        steps[np.linspace(0, len(steps) - 1, _PROBES).astype(int)] / (np.abs(steps).max() or 1) if len(steps) else steps
    )
    attributes = {
        "format": FIELD_FORMAT,
        "version": FIELD_VERSION,
        "model": document(model),
        "seed": int(seed),
        "grid": {"shape": grid.shape, "spacing": grid.spacing, "origin": grid.origin},
        "dtype": str(first.dtype),
        "tile": first.shape,
        "release": jaxfields.__version__,
        "stream": f"{STREAM}: {plan.method}, {plan.details()}",
        "fingerprint": probes.tolist(),
    }
    return json.loads(json.dumps(attributes))


def check_same_field(name: str, found: Attributes, wanted: Attributes) -> None:
    """Tiles from other numbers would not join, so unlike an ensemble a field is only finished as it was begun."""
    if found.get("format") != FIELD_FORMAT:
        raise FileExistsError(f"{name} exists and is not a jaxfields field; it was left untouched")
    if found.get("version") != FIELD_VERSION:
        raise ValueError(f"{name} has format version {found.get('version')!r}, and this release writes {FIELD_VERSION}")
    settings = _with_current_model(found)
    different = [
        key for key in ("model", "seed", "grid", "dtype", "tile", "stream") if settings.get(key) != wanted[key]
    ]
    if different or not _close(wanted["fingerprint"], found.get("fingerprint", []), _ROUNDED_STEPS):
        cause = f"{name} was made with another {', '.join(different) or 'sequence of random numbers'}"
        raise Refusal("other-field", cause, "it was left untouched. Write to a new path")


def _with_current_model(found: Attributes) -> Attributes:
    """Read and written again, the stored model gains the members that later releases have added."""
    return {**found, "model": json.loads(json.dumps(document(from_document(found.get("model"))[0])))}


def _close(ours: list[float], theirs: list[float], slack: float = _ROUNDING) -> bool:
    return len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=slack, atol=slack)
