"""Multifractional fields on a grid, from any sampler of `FBF`."""

import math
from collections.abc import Callable
from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxfields.domains import Grid
from jaxfields.models.base import Model
from jaxfields.models.fbf import FBF, unchecked_fbf
from jaxfields.models.local.harmonisable import Harmonisable, Sites
from jaxfields.models.local.maps import is_constant
from jaxfields.models.local.multifractional import MBF
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands import grid as bands
from jaxfields.samplers.base import Plan, Request, corner
from jaxfields.samplers.circulant import fbm
from jaxfields.samplers.family import Family
from jaxfields.samplers.local import level_correlation
from jaxfields.samplers.local.levels import Layers, LevelsPlan, level_count, refuse_strict_tolerance
from jaxfields.samplers.local.origin import distance_to_origin
from jaxfields.samplers.spectral import choice as spectral
from jaxfields.samplers.spectral.plan import SpectralPlan

# The lowest frequencies of a path's embedding are the least like the model's, so a path is drawn longer than asked.
_LENGTHENING, _LONG_ENOUGH = 16, 2**22
# The frequencies that a step aliases share one noise at every level. A coarse grid is drawn finer, so that fewer do.
_LEAST_SIDE, _MOST_STRIDE = {1: 1024, 2: 256}, 4
_LEVEL_ERROR = 2e-4  # levels are cheap here, so their error is kept well below the tolerance
_FEWEST_ON_A_LINE = 9  # for that error in the slope, which is much of a path and changes faster with H


class IsotropicPlan(LevelsPlan[object]):
    fbf: Plan
    stride: int = eqx.field(static=True)  # in its points, from one of the grid's to the next
    build_fbf: ClassVar[Callable[..., Plan]]

    @classmethod
    def build(cls, family: Family[MBF], grid: Grid, request: Request) -> "IsotropicPlan":
        refuse_strict_tolerance(request)
        stride = min(math.ceil(_LEAST_SIDE[grid.ndim] / max(grid.shape)), _MOST_STRIDE)
        finer = Grid(
            [(size - 1) * stride + 1 for size in grid.shape], [step / stride for step in grid.spacing], grid.origin
        )
        fbf = cls.build_fbf(Family.of(FBF(0.5)), finer, request)
        count = max(level_count(grid, _LEVEL_ERROR), _FEWEST_ON_A_LINE if grid.ndim == 1 else 0)
        return cls(grid, count, fbf, stride, reason=fbf.reason)

    @property
    def level_pairs(self) -> int:
        return self.fbf.noise_pairs

    @property
    def slope_count(self) -> int:
        if isinstance(self.fbf, bands.BandsPlan):
            return len(self.fbf.lattice.p)
        return len(self.fbf.waves.theta) if isinstance(self.fbf, SpectralPlan) else 1

    def error(self, model: Model, tolerance: float) -> float:
        assert isinstance(model, MBF)
        return 0.0 if is_constant(model.hurst) else super().error(model, tolerance)

    def drawn_covariance(self, model: Harmonisable, a: Sites, b: Sites, exact: jax.Array) -> jax.Array:
        grid = cast(Grid, self.fbf.domain)
        step, distance = math.prod(grid.spacing) ** (1 / grid.ndim), distance_to_origin(grid)
        excess = level_correlation.excess(
            a["hurst"][:, None], b["hurst"][:, None], grid.ndim, step, math.hypot(*distance)
        )
        return exact + jnp.where(exact == 0, 0, excess[:, 0])  # the origin itself is exactly 0

    def prepare_level(self, hurst: jax.Array) -> object:
        return self.fbf.prepare(unchecked_fbf(hurst))

    def draw_unit(self, level: object, prepared: Layers, noise: Noise) -> jax.Array:
        return corner(self.fbf.draw(level, noise)[(slice(None, None, self.stride),) * self.domain.ndim], self.domain)

    def details(self) -> str:
        return f"{self.count} levels of H, each {self.fbf.details()}"


def _build_long_motion(family: Family[FBF], grid: Grid, request: Request) -> Plan:
    length = grid.size * max(1, min(_LENGTHENING, _LONG_ENOUGH // grid.size))
    return fbm.build_motion(family, Grid(length, grid.spacing, grid.origin), request)


class CirculantLevels(IsotropicPlan):
    method: ClassVar[str] = "circulant"
    build_fbf: ClassVar[Callable[..., Plan]] = staticmethod(_build_long_motion)


class SpectralLevels(IsotropicPlan):
    method: ClassVar[str] = "spectral"
    build_fbf: ClassVar[Callable[..., Plan]] = staticmethod(spectral.build)


class BandLevels(IsotropicPlan):
    method: ClassVar[str] = "bands"
    build_fbf: ClassVar[Callable[..., Plan]] = staticmethod(bands.build)
