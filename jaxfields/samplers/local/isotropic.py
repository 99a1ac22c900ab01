"""Multifractional fields on a grid, from any sampler of `FBF`."""

from typing import Any, ClassVar

import jax

from jaxfields.domains import Grid
from jaxfields.models.fbf import FBF
from jaxfields.models.local.harmonisable import Sites
from jaxfields.models.local.multifractional import MBF
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands import grid as bands
from jaxfields.samplers.base import Plan, Request
from jaxfields.samplers.circulant import fbm
from jaxfields.samplers.local.levels import LevelsPlan, level_count, refuse_strict_tolerance
from jaxfields.samplers.spectral import choice as spectral


class IsotropicPlan(LevelsPlan):
    fbf: Plan
    build_fbf: ClassVar[Any]

    @classmethod
    def build(cls, model: MBF, grid: Grid, request: Request) -> "IsotropicPlan":
        model._on(grid)._check_at(grid)
        refuse_strict_tolerance(request)
        return cls(grid, level_count(grid, 2e-4), cls.build_fbf(FBF(0.5), grid, request))

    @property
    def noise_pairs(self) -> int:
        return self.fbf.noise_pairs

    def prepare_level(self, hurst: jax.Array) -> Any:
        return self.fbf.prepare(FBF(hurst))

    def draw_level(self, level: Any, model: MBF, sites: Sites, noise: Noise) -> jax.Array:
        return self.fbf.draw(level, noise)

    def details(self) -> str:
        return f"{self.count} levels of H, each {self.fbf.details()}"


class CirculantLevels(IsotropicPlan):
    method: ClassVar[str] = "circulant"
    build_fbf: ClassVar[Any] = staticmethod(fbm.build_motion)


class SpectralLevels(IsotropicPlan):
    method: ClassVar[str] = "spectral"
    build_fbf: ClassVar[Any] = staticmethod(spectral.build)


class BandLevels(IsotropicPlan):
    method: ClassVar[str] = "bands"
    build_fbf: ClassVar[Any] = staticmethod(bands.build)
