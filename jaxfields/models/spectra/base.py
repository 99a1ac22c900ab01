"""What the models that are given by a density share: their variogram and covariance come from it by quadrature."""

import abc
import math

import jax
import jax.numpy as jnp

from jaxfields.models.base import DensityModel
from jaxfields.models.transform import RAYS, mass_variogram, moment
from jaxfields.numerics.arrays import Numbers, Truth
from jaxfields.numerics.hooks import hook


class SpectrumModel(DensityModel):
    """A Gaussian field whose law is its density. A subclass gives `log_density_at`, and the two hooks here."""

    @hook
    @abc.abstractmethod
    def has_variance(self, ndim: int) -> Truth:
        """Whether the density is integrable at 0. If so the field is stationary; if not, it is 0 at the origin."""

    @hook
    @abc.abstractmethod
    def typical_length(self) -> Numbers:
        """A length within a few powers of ten of those where the density bends."""

    def density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        return jnp.exp(self.log_density_at(frequencies, softness))

    def _mass(self, frequencies: jax.Array, log_volumes: jax.Array, widths: jax.Array) -> jax.Array:
        return jnp.exp(self.log_density_at(frequencies, widths) + log_volumes)

    def _ray_count(self, ndim: int) -> int:
        return 1 if self.quadrature_hints().isotropic else RAYS[ndim]

    def _moment(self, ndim: int, power: int) -> jax.Array:
        return moment(self._mass, ndim, self.typical_length(), power, self._ray_count(ndim))

    def variogram_at(self, lags: jax.Array) -> jax.Array:
        return mass_variogram(self._mass, lags, self._ray_count(lags.shape[-1]), self.typical_length())

    def covariance_at(self, x: jax.Array, y: jax.Array) -> jax.Array:
        ndim, lags = x.shape[-1], x - y
        stationary = self.has_variance(ndim)
        if stationary is True:
            return self._moment(ndim, 0) - self.variogram_at(lags)
        # One call builds one table.
        parts = [x.reshape(-1, ndim), y.reshape(-1, ndim), lags.reshape(-1, ndim)]
        at_x, at_y, between = jnp.split(self.variogram_at(jnp.concatenate(parts)), _ends(x, y))
        level = at_x.reshape(x.shape[:-1]) + at_y.reshape(y.shape[:-1])
        if stationary is not False:
            level = jnp.where(stationary, self._variance_if(stationary, ndim), level)
        return level - between.reshape(lags.shape[:-1])

    def _variance_if(self, stationary: Truth, ndim: int) -> jax.Array:
        """The variance, or 0; an infinite one that is merely not chosen would still spoil the gradient."""

        def mass(frequencies: jax.Array, log_volumes: jax.Array, widths: jax.Array) -> jax.Array:
            return self._mass(frequencies, jnp.where(stationary, log_volumes, -jnp.inf), widths)

        return moment(mass, ndim, self.typical_length(), 0, self._ray_count(ndim))


def _ends(x: jax.Array, y: jax.Array) -> list[int]:
    first = math.prod(x.shape[:-1])
    return [first, first + math.prod(y.shape[:-1])]


def log_norm(vectors: jax.Array) -> jax.Array:
    """``log ‖v‖`` over the last axis, where the squares would leave float32's range. It is −80 at 0."""
    parts = jnp.unstack(vectors, axis=-1)
    largest = jnp.abs(parts[0])
    for part in parts[1:]:
        largest = jnp.maximum(largest, jnp.abs(part))
    zero = largest == 0
    largest = jax.lax.stop_gradient(jnp.where(zero, 1, largest))
    squares = sum((part / largest) ** 2 for part in parts)
    return jnp.where(zero, -80, jnp.log(largest) + jnp.log(jnp.where(zero, 1, squares)) / 2)


def direction(frequencies: jax.Array) -> jax.Array:
    """The angle of frequencies ``(..., 2)``, with a finite gradient at 0."""
    first, second = frequencies[..., 0], frequencies[..., 1]
    return jnp.arctan2(second, jnp.where((first == 0) & (second == 0), 1, first))
