"""The settings of a simulation: from flags, else from a model file's "simulation" member, else by default."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

import jaxfields as jf
from jaxfields.domains import per_axis
from jaxfields.numerics.checks import NON_NEGATIVE, as_number
from jaxfields.numerics.white_noise import STREAM, seed_key

_DEFAULT_SHAPES = {1: [4096], 2: [512, 512], 3: [64, 64, 64]}


class Recipe(NamedTuple):
    grid: jf.Grid
    seed: int
    method: str
    mean: float | None
    slope: tuple[float, ...] | None
    nugget: float

    @classmethod
    def combine(
        cls,
        model: Any,
        saved: dict[str, Any],
        *,
        shape: list[int] | None,
        spacing: float | list[float] | None,
        seed: int | None,
        method: str | None,
    ) -> Self:
        own = getattr(model, "grid", None)
        settings = {"shape": own.shape, "spacing": own.spacing, "origin": own.origin} if own else {}
        if not own and isinstance(model, jf.MBF | jf.LAFBF | jf.GAFBF):
            maps = [np.shape(leaf)[:2] for leaf in jax.tree.leaves(model) if np.ndim(leaf)]
            settings = {"shape": maps[0]} if maps else {}
        given: dict[str, Any] = {
            "shape": shape,
            "spacing": spacing,
        }
        given |= {"seed": seed, "method": method}
        if given["shape"] and np.size(given["shape"]) != np.size(saved.get("shape", given["shape"])):
            saved = {name: value for name, value in saved.items() if name not in ("spacing", "origin", "slope")}
        settings |= saved | {name: value for name, value in given.items() if value is not None}
        try:
            sizes = settings.get("shape", _DEFAULT_SHAPES[model.ndim or 2])
            grid = jf.Grid(sizes, settings.get("spacing", getattr(model, "step", 1.0)), settings.get("origin", 0.0))
            mean = None if settings.get("mean") is None else as_number("mean", settings["mean"])
            slope = None if settings.get("slope") is None else per_axis("slope", settings["slope"], grid.ndim)
            nugget = as_number("nugget", settings.get("nugget", 0.0), NON_NEGATIVE)
            seed_key(settings.get("seed", 0))
        except TypeError as error:
            raise ValueError(f"the saved simulation settings are not valid: {error}") from None
        return cls(grid, settings.get("seed", 0), settings.get("method", "auto"), mean, slope, nugget)

    def draw(self, model: Any, plan: Any) -> np.ndarray:
        key = seed_key(self.seed)
        values = _finite(np.asarray(jf.sample(key, model, plan)))
        if self.nugget:
            noise = jax.random.normal(jax.random.fold_in(key, 2**32 - 2), values.shape)
            values = values + np.asarray(noise) * self.nugget**0.5
        if self.slope is not None:
            # At high H a sample is mostly a random tilt. A look-alike takes its data's tilt instead.
            change = np.subtract(self.slope, plane_slope(values, self.grid.spacing))
            values = (values + self.grid.points() @ change).astype(values.dtype)
        if self.mean is not None:
            # A large mean would cost float32 its last digits.
            wide = abs(self.mean) > 100 * values.std()
            values = (values - values.mean()).astype(np.float64 if wide else values.dtype) + self.mean
        return _finite(values)

    def record(self) -> dict[str, Any]:
        grid = {name: list(getattr(self.grid, name)) for name in ("shape", "spacing", "origin")}
        level = {name: getattr(self, name) for name in ("mean", "slope", "nugget") if getattr(self, name) is not None}
        return {**grid, "seed": self.seed, "method": self.method, **level, "stream": STREAM, "release": jf.__version__}


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError(
            "the field is not finite: its values are beyond float32 (change the scale or the spacing), "
            "or H is too near 0 or 1"
        )
    return values


def plane_slope(values: np.ndarray, spacing: tuple[float, ...]) -> list[float]:
    """The gradient of the least-squares plane through the values that are not missing."""
    known = ~np.isnan(values)
    indices = np.argwhere(known).astype(np.float64)
    indices -= indices.mean(axis=0)
    slope = np.linalg.lstsq(indices.T @ indices, indices.T @ (values[known] - values[known].mean()))[0]
    return (slope / spacing).tolist()
