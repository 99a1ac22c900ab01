"""Multifractional fields on a grid, from any sampler of `FBF`."""

from typing import Any, ClassVar

import jax

from jaxfields.domains import Grid
from jaxfields.models.fbf import FBF
from jaxfields.models.local.harmonisable import Sites
from jaxfields.models.local.multifractional import MBF
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands import grid as bands
from jaxfields.samplers.base import Plan, Remark, Request
from jaxfields.samplers.circulant import fbm
from jaxfields.samplers.local.levels import LevelsPlan, level_count, refuse_strict_tolerance
from jaxfields.samplers.spectral import choice as spectral

_LENGTHENING = 16
_LONG_ENOUGH = 2**22


class IsotropicPlan(LevelsPlan):
    fbf: Plan
    build_fbf: ClassVar[Any]

    @classmethod
    def build(cls, model: MBF, grid: Grid, request: Request) -> "IsotropicPlan":
        model.placed_on(grid)._check_at(grid)
        refuse_strict_tolerance(request)
        fbf = cls.build_fbf(FBF(0.5), grid, request)
        return cls(grid, level_count(grid, 2e-4), fbf, remark=Remark(fbf.reason))

    @property
    def noise_pairs(self) -> int:
        return self.fbf.noise_pairs

    def prepare_level(self, hurst: jax.Array) -> Any:
        return self.fbf.prepare(FBF(hurst))

    def draw_level(self, level: Any, model: MBF, sites: Sites, noise: Noise) -> jax.Array:
        return self.fbf.draw(level, noise)[: self.domain.shape[0]]

    def details(self) -> str:
        return f"{self.count} levels of H, each {self.fbf.details()}"


def _build_long_motion(model: FBF, grid: Grid, request: Request) -> Plan:
    """Each level is exact at any length. But the embedding lumps the frequencies below 1 / length into one, which
    ties the levels together more closely than the model does; a longer path leaves less there.
    """
    length = grid.size * max(1, min(_LENGTHENING, _LONG_ENOUGH // grid.size))
    return fbm.build_motion(model, Grid(length, grid.spacing, grid.origin), request)


class CirculantLevels(IsotropicPlan):
    method: ClassVar[str] = "circulant"
    build_fbf: ClassVar[Any] = staticmethod(_build_long_motion)


class SpectralLevels(IsotropicPlan):
    method: ClassVar[str] = "spectral"
    build_fbf: ClassVar[Any] = staticmethod(spectral.build)


class BandLevels(IsotropicPlan):
    method: ClassVar[str] = "bands"
    build_fbf: ClassVar[Any] = staticmethod(bands.build)
