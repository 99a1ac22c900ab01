"""The exact fractional Brownian sheet: the linear map that draws a path, applied along each axis in turn."""

import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxfields.domains import Grid
from jaxfields.models.fbf import unchecked_fbf
from jaxfields.models.sheet import BrownianSheet
from jaxfields.numerics.arrays import as_float
from jaxfields.numerics.white_noise import ArrayNoise, Noise, pair_count
from jaxfields.samplers.base import Plan, Request
from jaxfields.samplers.circulant import fbm
from jaxfields.samplers.family import Family
from jaxfields.samplers.pinning import Pin, Regression
from jaxfields.samplers.torus import check_torus

Path = tuple[jax.Array, Regression | None]  # what a `MotionPlan` prepares


class SheetPlan(Plan):
    method: ClassVar[str] = "circulant"
    domain: Grid
    paths: tuple[fbm.MotionPlan, ...]

    @property
    def noise_pairs(self) -> int:
        return pair_count(math.prod(path.noise_size for path in self.paths))

    def prepare(self, model: BrownianSheet) -> tuple[jax.Array, list[Path]]:
        indices = jnp.broadcast_to(model.hurst, (self.domain.ndim,))
        pairs = zip(self.paths, indices, strict=True)
        return as_float(model.scale), [path.prepare(unchecked_fbf(hurst)) for path, hurst in pairs]

    def draw(self, prepared: tuple[jax.Array, list[Path]], noise: Noise) -> jax.Array:
        field = noise.normals(0, tuple(path.noise_size for path in self.paths))
        for axis in reversed(range(field.ndim)):
            field = jnp.apply_along_axis(functools.partial(_path, self.paths[axis], prepared[1][axis]), axis, field)
        return prepared[0] * field


def _path(plan: fbm.MotionPlan, prepared: Path, normals: jax.Array) -> jax.Array:
    return plan.draw(prepared, ArrayNoise(normals))


def build(family: Family[BrownianSheet], grid: Grid, request: Request) -> SheetPlan:
    lines = (Grid(*axis) for axis in zip(grid.shape, grid.spacing, grid.origin, strict=True))
    paths = tuple(fbm.MotionPlan(line, Pin(line)) for line in lines)
    check_torus([path.noise_size for path in paths])
    return SheetPlan(grid, paths)
