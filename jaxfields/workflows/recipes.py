"""The settings of a simulation: from flags, else from a model file's "simulation" member, else by default."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

import jaxfields
from jaxfields.domains import Grid, per_axis
from jaxfields.io.georeference import Georeference
from jaxfields.io.models import Json
from jaxfields.io.write import Labels
from jaxfields.models.base import Model
from jaxfields.models.local.anisotropic import GAFBF, LAFBF
from jaxfields.models.local.multifractional import MBF
from jaxfields.models.textures.texture import Texture
from jaxfields.numerics.arrays import Array
from jaxfields.numerics.checks import NON_NEGATIVE, POSITIVE, as_number
from jaxfields.numerics.tracing import eagerly, is_concrete
from jaxfields.numerics.white_noise import STREAM, seed_key
from jaxfields.samplers.base import Plan
from jaxfields.samplers.planning import plan
from jaxfields.samplers.sampling import sample
from jaxfields.samplers.textures.descent import DescentPlan
from jaxfields.samplers.textures.stepping import Progress, draw_in_steps

_DEFAULT_SHAPES = {1: [4096], 2: [512, 512], 3: [64, 64, 64]}
_NOISE_STREAM = 2**32 - 2  # no sample of a batch has this index
_WIDE = 100  # a mean of more standard deviations than this would cost float32 its last digits


class Recipe(NamedTuple):
    grid: Grid
    seed: int
    method: str
    periodic: bool
    mean: float | None
    slope: tuple[float, ...] | None
    nugget: float
    labels: Labels

    @classmethod
    def combine(
        cls,
        model: Model,
        saved: Mapping[str, Json],
        *,
        shape: Sequence[int] | None = None,
        spacing: float | Sequence[float] | None = None,
        seed: int | None = None,
        method: str | None = None,
        periodic: bool = False,
    ) -> Self:
        # These come from a user's file, so each is checked as it is used.
        settings: dict[str, Any] = {**_own_grid(model), **saved}
        if shape and np.size(shape) != np.size(settings.get("shape", shape)):
            for name in ("spacing", "origin", "slope", "extent", "georeference"):
                settings.pop(name, None)
        given = {"shape": shape, "spacing": spacing, "seed": seed, "method": method, "periodic": periodic or None}
        settings |= {name: value for name, value in given.items() if value is not None}
        try:
            sizes = settings.get("shape", _DEFAULT_SHAPES[model.ndim or 2])
            grid = Grid(sizes, settings.get("spacing", getattr(model, "step", 1.0)), settings.get("origin", 0.0))
            mean = None if settings.get("mean") is None else as_number("mean", settings["mean"])
            nugget = as_number("nugget", settings.get("nugget", 0.0), NON_NEGATIVE)
            seed_key(settings.get("seed", 0))
            tiles = settings.get("periodic", False)
            if not isinstance(tiles, bool):
                raise TypeError(f"periodic must be true or false; got {tiles!r}")
            slope, labels = None if tiles else _slope(settings, grid), _labels(settings)
        except TypeError as error:
            raise ValueError(f"the saved simulation settings are not valid: {error}") from None
        return cls(grid, settings.get("seed", 0), settings.get("method", "auto"), tiles, mean, slope, nugget, labels)

    def plan(self, model: Model) -> Plan:
        return plan(model, self.grid, method=self.method, periodic=self.periodic)

    def draw(
        self,
        model: Model,
        plan: Plan,
        key: jax.Array | None = None,
        n: int | None = None,
        progress: Progress | None = None,
    ) -> Array:
        """NumPy values, unless the key is traced. By default the key is that of the seed."""
        key = seed_key(self.seed) if key is None else key
        if isinstance(model, Texture) and isinstance(plan, DescentPlan) and is_concrete(key):
            with eagerly():
                values: Array = draw_in_steps(key, model, plan, n, progress)
        else:
            values = sample(key, model, plan, n=n)
        if self.nugget:
            noise = jax.random.normal(jax.random.fold_in(key, _NOISE_STREAM), values.shape)
            values = values + noise * self.nugget**0.5
        if not is_concrete(values):
            return self._levelled(values)
        values = _finite(np.asarray(values))
        wide = self.mean is not None and abs(self.mean) > _WIDE * values.std(dtype=np.float64)
        return _finite(np.asarray(self._levelled(values.astype(np.float64)), np.float64 if wide else values.dtype))

    def _levelled(self, values: Array) -> Array:
        """At high H a sample is mostly a random tilt. A look-alike takes its data's tilt and level instead."""
        axes = tuple(range(-self.grid.ndim, 0))
        for axis, slope in zip(axes, self.slope or (), strict=False):
            if (size := self.grid.shape[axis]) > 1:
                index = np.arange(size, dtype=values.dtype).reshape(-1, *(1,) * (-1 - axis))
                centred = index - (size - 1) / 2
                own = (values * centred).mean(axes, keepdims=True) / (centred**2).mean()
                values = values + (slope * self.grid.spacing[axis] - own) * index
        return values if self.mean is None else values - values.mean(axes, keepdims=True) + self.mean

    def record(self) -> dict[str, Json]:
        grid = {name: list(getattr(self.grid, name)) for name in ("shape", "spacing", "origin")}
        place = self.labels["georeference"]
        optional = {name: getattr(self, name) for name in ("mean", "slope", "nugget")}
        optional |= {"periodic": self.periodic or None, **self.labels, "georeference": place and place.to_json()}
        optional = {name: value for name, value in optional.items() if value is not None}
        release = {"stream": STREAM, "release": jaxfields.__version__}
        return {**grid, "seed": self.seed, "method": self.method, **optional, **release}


def _own_grid(model: Model) -> dict[str, Sequence[float]]:
    if own := getattr(model, "grid", None):
        return {"shape": own.shape, "spacing": own.spacing, "origin": own.origin}
    maps = [np.shape(leaf)[:2] for leaf in jax.tree.leaves(model) if np.ndim(leaf)]
    return {"shape": maps[0]} if maps and isinstance(model, MBF | LAFBF | GAFBF) else {}


def _slope(settings: Mapping[str, Any], grid: Grid) -> tuple[float, ...] | None:
    if settings.get("slope") is None:
        return None
    slope, extent = per_axis("slope", settings["slope"], grid.ndim), np.multiply(grid.shape, grid.spacing)
    # Carried on past the data's own extent, their tilt would swamp the texture. So a larger field rises no further.
    measured = per_axis("extent", settings.get("extent", extent), grid.ndim, POSITIVE)
    return tuple(np.multiply(slope, np.minimum(np.divide(measured, extent), 1)).tolist())


def _labels(settings: Mapping[str, Any]) -> Labels:
    for name in ("unit", "value_unit"):
        if not isinstance(settings.get(name), str | None):
            raise TypeError(f"{name} must be text; got {settings[name]!r}")
    place = None if settings.get("georeference") is None else Georeference.from_json(settings["georeference"])
    return Labels(unit=settings.get("unit"), value_unit=settings.get("value_unit"), georeference=place)


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError(
            "the field is not finite: its values are beyond float32 (change the scale or the spacing), "
            "or H is too near 0 or 1"
        )
    return values
