"""Fields that tile: one inverse FFT of noise, coloured by the model's density at the grid's own frequencies.

Their law is that of the field summed over all its shifts by whole tiles, less its mean. So they lack the waves that
are longer than a tile, and their variogram falls below the model's as the lag nears half a tile.
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.base import DensityModel, VariogramModel
from jaxfields.models.fbf import FGN
from jaxfields.models.spectra.folding import Folding, folded_density, folding_for, torus_axes
from jaxfields.models.stationary import Stationary
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float
from jaxfields.numerics.fourier import half_spectrum_shape, torus_field
from jaxfields.numerics.programs import control
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.base import Declined, Plan, Request
from jaxfields.samplers.family import Family
from jaxfields.samplers.torus import check_on_grid, exact_torus_variogram, grid_steps

_IMAGES = 3  # tiles on each side over which a user's covariance is summed


def log_step_variance(model: DensityModel, folding: Folding) -> jax.Array:
    """About the log variance of the waves a few steps long: a unit in which a lattice's variances fit float32."""
    ndim = len(folding.ratios)
    probes = folding.tail[:, :1] * as_float(4.0 ** -np.arange(1, 8))[None, :, None] * jnp.exp(-folding.log_unit)
    logs = model.log_density_at(probes) + as_float(ndim * np.log(4.0 ** -np.arange(1, 8)))[None]
    level = jax.lax.stop_gradient(logs.max()) - ndim * folding.log_unit
    return jnp.where(jnp.isfinite(level), level, 0)


class PeriodicPlan(Plan):
    method: ClassVar[str] = "spectral"
    domain: Grid
    folding: Folding

    @property
    def noise_pairs(self) -> int:
        return math.prod(half_spectrum_shape(self.domain.shape))

    def details(self) -> str:
        return "one FFT"

    @property
    def is_periodic(self) -> bool:
        return True

    def check(self, family: Family[DensityModel]) -> None:
        model = family.model
        if isinstance(model, FGN) and not math.isclose(steps := model.step / self.domain.spacing[0], round(steps)):
            raise Declined(f"the noise's step, {model.step:g}, must be a multiple of the grid's spacing")

    def _variances(self, model: DensityModel) -> tuple[jax.Array, jax.Array]:
        """Of the Fourier coefficients, and the log of their unit."""
        shape = self.domain.shape
        if isinstance(model, Stationary):
            variances, log_unit = _summed_covariance(model, self.domain), jnp.zeros(())
        else:
            log_unit = log_step_variance(model, self.folding)
            density = folded_density(model, self.folding, torus_axes(shape), 0.0, log_unit)
            variances = density * ((2 * math.pi) ** len(shape) / math.prod(shape))
        return variances.at[(0,) * len(shape)].set(0), log_unit

    def prepare(self, model: DensityModel) -> jax.Array:
        variances, log_unit = self._variances(model)
        return safe.sqrt(variances) * jnp.exp(log_unit / 2)

    def draw(self, prepared: jax.Array, noise: Noise) -> jax.Array:
        return torus_field(prepared, noise, 0, self.domain.shape)

    def check_lags(self, lags: np.ndarray) -> None:
        check_on_grid(self.domain, lags, wraps=True)

    def variogram(self, model: VariogramModel, lags: jax.Array) -> jax.Array:
        assert isinstance(model, DensityModel)
        (variances, log_unit), (steps, whole) = self._variances(model), grid_steps(self.domain, lags, wraps=True)
        return jnp.where(whole, exact_torus_variogram(variances, self.domain.shape, steps) * jnp.exp(log_unit), jnp.nan)


def _summed_covariance(model: Stationary, grid: Grid) -> jax.Array:
    """A user's covariance has only a numerical density, so its tiles are summed directly."""
    lags = as_float(grid.points() - grid.origin)
    tiles = np.stack(np.meshgrid(*[np.arange(-_IMAGES, _IMAGES)] * grid.ndim), -1).reshape(-1, grid.ndim)

    def add(total: jax.Array, shift: jax.Array) -> tuple[jax.Array, None]:
        return total + model.covariance_at(lags + shift, jnp.zeros(grid.ndim)), None

    total, _ = control.scan(add, jnp.zeros(grid.shape), as_float(tiles * grid.shape * grid.spacing))
    return jnp.maximum(jnp.fft.rfftn(total).real, 0) / grid.size


def build(family: Family[DensityModel], grid: Grid, request: Request) -> PeriodicPlan:
    plan = PeriodicPlan(grid, folding_for(grid.spacing, family.model.quadrature_hints().smooth))
    plan.check(family)
    return plan
