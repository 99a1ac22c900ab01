"""Draws with a given histogram and spectrum, by imposing the two in turn (Schreiber and Schmitz, 1996)."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxfields.domains import Grid
from jaxfields.models.textures.mapped import Mapped
from jaxfields.numerics import safe
from jaxfields.numerics.white_noise import Noise, pair_count
from jaxfields.samplers.base import Declined, Plan, Request, check_plan
from jaxfields.samplers.density.periodic import torus_axes
from jaxfields.samplers.textures.ranks import Histogram, with_histogram
from jaxfields.samplers.textures.trends import plane, rises_of, with_variance

_ROUNDS = 6
_FREE = 1.0
_PUSH = 0.0
_LEAST_POINTS = 16


class Ingredients(NamedTuple):
    model: Mapped
    gaussian: object
    histogram: Histogram


class MappedPlan(Plan):
    method: ClassVar[str] = "mapped"
    gaussian: ClassVar[bool] = False
    domain: Grid
    inner: Plan
    periodic: bool = eqx.field(static=True)

    @property
    def noise_pairs(self) -> int:
        return self.inner.noise_pairs + pair_count(self.domain.size)

    def details(self) -> str:
        return f"{_ROUNDS} rounds on a {self.inner.method} draw ({self.inner.details()})"

    def check(self, model: Mapped) -> None:
        model.distribution.check()
        check_plan(model.field, self.inner)

    def prepare(self, model: Mapped) -> Ingredients:
        return Ingredients(model, self.inner.prepare(model.field), Histogram.of(model.distribution, self.domain.size))

    def start(self, prepared: Ingredients, noise: Noise) -> tuple[jax.Array, jax.Array]:
        """The Gaussian draw whose spectrum is wanted, with mean 0 and variance 1; and its unit."""
        model, shape = prepared.model, self.domain.shape
        field = self.inner.draw(prepared.gaussian, noise)
        field += safe.sqrt(model.nugget) * noise.normals(self.inner.noise_pairs, shape)
        field -= field.mean()
        tilt = jnp.zeros(())
        if model.tilt is not None and not self.periodic:
            field, tilt = field - plane(rises_of(field), shape), plane(model.tilt, shape)
        if model.longest is None or not model.distribution.has_units:
            size = jax.lax.stop_gradient(jnp.abs(field + tilt).max())  # squares may leave float32's range
            unit = size * ((field + tilt) / size).std()
            return (field + tilt) / unit, unit
        unit = prepared.histogram.deviation
        cycles = [size * step / model.longest for size, step in zip(shape, self.domain.spacing, strict=True)]
        return with_variance(field / unit, 1 - ((tilt / unit) ** 2).mean(), cycles, self.periodic) + tilt / unit, unit

    def draw(self, prepared: Ingredients, noise: Noise) -> jax.Array:
        (start, unit), histogram, shape = self.start(prepared, noise), prepared.histogram, self.domain.shape
        axes = jnp.meshgrid(*torus_axes(shape), indexing="ij", sparse=True)
        cycles = sum((along * size / (2 * math.pi)) ** 2 for along, size in zip(axes, shape, strict=True))
        held = 1 - jnp.exp(-cycles / _FREE**2)
        wanted, standard = _modulus(self._spectrum(start, axes)), histogram.standard()

        def alternate(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], None]:
            field, before = carry
            mapped = with_histogram(field, standard)
            mapped, before = mapped + _PUSH * (mapped - before), mapped
            spectrum = self._spectrum(mapped, axes)
            return (mapped + jnp.fft.irfftn(spectrum * (held * (wanted / _modulus(spectrum) - 1)), shape), before), None

        field = jax.lax.scan(alternate, (start, start), length=_ROUNDS)[0][0]
        distribution = prepared.model.distribution
        values = distribution.finish(with_histogram(field, histogram.quantiles))
        return values if distribution.has_units else values * (unit / histogram.deviation)

    def _spectrum(self, field: jax.Array, axes: list[jax.Array]) -> jax.Array:
        """The FFT, less that of the smooth field which explains the jumps between opposite edges (Moisan, 2011)."""
        spectrum = jnp.fft.rfftn(field)
        if self.periodic:
            return spectrum
        jumps = jnp.zeros(())
        for axis, along in enumerate(axes):
            jump = jnp.diff(jnp.take(field, jnp.array([0, field.shape[axis] - 1]), axis), axis=axis)
            jumps += jnp.fft.rfftn(jump) * (1 - jnp.exp(1j * along))
        laplacian = sum(4 * jnp.sin(along / 2) ** 2 for along in axes)
        return spectrum + jumps / jnp.where(laplacian == 0, 1, laplacian)


def _modulus(spectrum: jax.Array) -> jax.Array:
    """With a floor far below a unit field's rounding, so that it can be divided by and has a gradient."""
    return jnp.sqrt(spectrum.real**2 + spectrum.imag**2 + 1e-16)


def build(model: Mapped, grid: Grid, request: Request) -> MappedPlan:
    if grid.size < _LEAST_POINTS:
        raise Declined(f"a draw needs at least {_LEAST_POINTS} points to have a histogram")
    return MappedPlan(grid, request.plan(model.field, grid), request.periodic)
