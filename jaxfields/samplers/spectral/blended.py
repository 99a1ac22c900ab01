"""The blended sampler, which passes from the spectral one to turning bands as a cone narrows.

The two give unrelated fields for one key. So between two widths both are drawn, and mixed with weights cos α and
sin α, which keeps the law and leaves no jump. A traced cone gets this plan too, and runs only the part that it needs.
"""

import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from jaxfields.models.afbf import AngularModel
from jaxfields.models.angles.piecewise import Cone
from jaxfields.models.base import VariogramModel
from jaxfields.numerics.arrays import as_float
from jaxfields.numerics.programs import control
from jaxfields.numerics.white_noise import Noise, ShiftedNoise
from jaxfields.samplers.bands.grid import NARROW, BandsPlan
from jaxfields.samplers.family import Family
from jaxfields.samplers.spectral.plan import SpectralPlan

BANDS_ALONE = 0.8  # radians of support. From here to `NARROW`, a 2% change of width turns α by under 0.25.


class BlendedPlan(SpectralPlan):
    method: ClassVar[str] = "bands"
    bands: BandsPlan

    @classmethod
    def of(cls, spectral: SpectralPlan, bands: BandsPlan) -> Self:
        return cls(**vars(spectral), bands=bands)

    def enclosing(self) -> Self:
        return self

    @property
    def noise_pairs(self) -> int:
        return super().noise_pairs + self.bands.noise_pairs

    @property
    def is_labelled(self) -> bool:
        return self.bands.is_labelled

    def white_noise(self, noise: Noise) -> jax.Array:
        return jnp.concatenate([noise.pairs(0, (super().noise_pairs,)), self.bands.white_noise(self._rest(noise))])

    def _rest(self, noise: Noise) -> Noise:
        return ShiftedNoise(noise, super().noise_pairs)

    def check(self, family: Family[AngularModel]) -> None:
        self.bands.check(family)

    def prepare(self, model: AngularModel) -> tuple[jax.Array, object, object]:
        return _mixing_angle(model), super().prepare(model), self.bands.prepare(model)

    def draw(self, prepared: tuple[jax.Array, object, object], noise: Noise) -> jax.Array:
        angle, spectral, bands = prepared
        draw_spectral = super().draw
        return _mixed(
            angle, 1, lambda: draw_spectral(spectral, noise), lambda: self.bands.draw(bands, self._rest(noise))
        )

    def variogram(self, model: VariogramModel, lags: jax.Array) -> jax.Array:
        assert isinstance(model, AngularModel)
        spectral = super().variogram
        return _mixed(_mixing_angle(model), 2, lambda: spectral(model, lags), lambda: self.bands.variogram(model, lags))

    def details(self) -> str:
        return f"{self.bands.details()}, mixed by the cone's width with {super().details()}"


def _mixing_angle(model: AngularModel) -> jax.Array:
    """α: 0 for a wide cone and π/2 for a narrow one, with no kink at either end."""
    cone = model.as_afbf().topothesy
    width = as_float(2 * cone.half_width if isinstance(cone, Cone) else math.pi)
    part = jnp.clip((NARROW - width) / (NARROW - BANDS_ALONE), 0, 1)
    return math.pi / 2 * part**2 * (3 - 2 * part)


def _mixed(angle: jax.Array, power: int, wide: Callable[[], jax.Array], narrow: Callable[[], jax.Array]) -> jax.Array:
    """``cos^power α · wide() + sin^power α · narrow()``. A part with no weight is not computed."""
    zeros = jnp.zeros_like(jax.eval_shape(wide))
    first = control.cond(angle < math.pi / 2, wide, lambda: zeros)
    return jnp.cos(angle) ** power * first + jnp.sin(angle) ** power * control.cond(angle > 0, narrow, lambda: zeros)
