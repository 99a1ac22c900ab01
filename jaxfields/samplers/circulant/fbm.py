"""Exact fractional Brownian motion and fractional Gaussian noise in 1-D (Davies and Harte, 1987)."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from jaxfields.domains import Grid, rounded_up
from jaxfields.models.fbf import FBF, FGN
from jaxfields.numerics import fgn, safe
from jaxfields.numerics.cache import cached
from jaxfields.numerics.fourier import torus_field
from jaxfields.numerics.trees import replace
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.base import Declined, Plan, Request
from jaxfields.samplers.family import Family
from jaxfields.samplers.pinning import Pin, PinnedPlan


class MotionPlan(PinnedPlan):
    method: ClassVar[str] = "circulant"

    @property
    def unpinned_pairs(self) -> int:
        return fgn.embedding_size(rounded_up(self.domain).size - 1) // 2 + 1

    def prepare_unpinned(self, model: FBF) -> jax.Array:
        size = 2 * (self.unpinned_pairs - 1)
        amplitudes = fgn.path_amplitudes(jnp.reshape(model.hurst, 1), size)[0]
        return amplitudes * (model.scale * safe.power(self.domain.spacing[0], model.hurst))

    def draw_unpinned(self, prepared: jax.Array, noise: Noise) -> jax.Array:
        return fgn.path(prepared, noise)[: self.domain.size]

    def enclosing(self) -> Self:
        return replace(self, domain=rounded_up(self.domain)) if self.pin.anchors is None else self


class NoisePlan(Plan):
    method: ClassVar[str] = "circulant"
    domain: Grid

    @property
    def noise_pairs(self) -> int:
        return fgn.embedding_size(rounded_up(self.domain).size - 1) // 2 + 1

    def check(self, family: Family[FGN]) -> None:
        model = family.model
        if not math.isclose(self.domain.spacing[0], model.step, rel_tol=1e-6):
            raise Declined(f"the grid's spacing must equal the noise's step, {model.step:g}")

    def prepare(self, model: FGN) -> jax.Array:
        size = 2 * (self.noise_pairs - 1)
        return fgn.noise_amplitudes(jnp.reshape(model.hurst, 1), size)[0] * model.deviation()

    def draw(self, prepared: jax.Array, noise: Noise) -> jax.Array:
        torus = (2 * (self.noise_pairs - 1),)
        return torus_field(prepared, noise, 0, torus)[: self.domain.size]

    def enclosing(self) -> Self:
        return replace(self, domain=rounded_up(self.domain))


def build_motion(family: Family[FBF], grid: Grid, request: Request) -> MotionPlan:
    return _motion_plan(grid)


@cached(most=6)
def _motion_plan(grid: Grid) -> MotionPlan:
    return MotionPlan(grid, Pin(grid))


def build_noise(family: Family[FGN], grid: Grid, request: Request) -> NoisePlan:
    plan = NoisePlan(grid)
    plan.check(family)
    return plan
