"""Draws with a given histogram and spectrum, by imposing the two in turn (Schreiber and Schmitz, 1996)."""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxfields.domains import Grid
from jaxfields.models.spectra.folding import torus_axes
from jaxfields.models.textures.distributions import Distribution
from jaxfields.models.textures.mapped import Mapped
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array
from jaxfields.numerics.programs import control
from jaxfields.numerics.white_noise import Noise, pair_count
from jaxfields.samplers.base import Declined, Limits, Plan, Request, check_plan, nested
from jaxfields.samplers.family import Family
from jaxfields.samplers.textures.ranks import Histogram, with_histogram
from jaxfields.samplers.textures.trends import long_waves, plane, rises_of, with_variance

# By dimension. Each costs two FFTs. A path's own histogram is ragged, so it settles slowly.
_ROUNDS = {1: 48, 2: 6, 3: 6}
_LEAST_POINTS = 16
# For the Gaussian start, when no tolerance is set. The mapping itself can move the variogram by as much.
_LOOSE = 0.2


class Ingredients(NamedTuple):
    """What all draws share. The Gaussian model is left out, so that models of any form share compiled code."""

    gaussian: object
    distribution: Distribution
    histogram: Histogram
    nugget: Array
    tilt: Array | None
    long_waves: list[jax.Array] | None


class MappedPlan(Plan):
    method: ClassVar[str] = "mapped"
    gaussian: ClassVar[bool] = False
    domain: Grid
    inner: Plan

    @property
    def is_periodic(self) -> bool:
        return self.inner.is_periodic

    @property
    def noise_pairs(self) -> int:
        return self.inner.noise_pairs + pair_count(self.domain.size)

    def details(self) -> str:
        return f"{_ROUNDS[self.domain.ndim]} rounds on a {self.inner.method} draw ({self.inner.details()})"

    def check(self, family: Family[Mapped]) -> None:
        check_plan(family.map(lambda member: member.field), self.inner)

    def sensitive(self, model: Mapped) -> Limits:
        return nested("field", self.inner.sensitive(model.field))

    def prepare(self, model: Mapped) -> Ingredients:
        grid, distribution, waves = self.domain, model.distribution, None
        if model.longest is not None and distribution.has_units:
            cycles = [size * step / model.longest for size, step in zip(grid.shape, grid.spacing, strict=True)]
            waves = long_waves(grid.shape, cycles, self.is_periodic)
        histogram, tilt = Histogram.of(distribution, grid.size), None if self.is_periodic else model.tilt
        return Ingredients(self.inner.prepare(model.field), distribution, histogram, model.nugget, tilt, waves)

    def _start(self, prepared: Ingredients, noise: Noise) -> tuple[jax.Array, jax.Array]:
        """The Gaussian draw whose spectrum is wanted, with mean 0 and variance 1; and its unit."""
        shape = self.domain.shape
        field = self.inner.draw(prepared.gaussian, noise)
        field += safe.sqrt(prepared.nugget) * noise.normals(self.inner.noise_pairs, shape)
        field -= field.mean()
        tilt = jnp.zeros(())
        if prepared.tilt is not None:
            field, tilt = field - plane(rises_of(field), shape), plane(prepared.tilt, shape)
        if prepared.long_waves is None:
            size = jax.lax.stop_gradient(jnp.abs(field + tilt).max())  # squares may leave float32's range
            unit = size * ((field + tilt) / size).std()
            return (field + tilt) / unit, unit
        unit = prepared.histogram.deviation
        return with_variance(field / unit, 1 - ((tilt / unit) ** 2).mean(), prepared.long_waves) + tilt / unit, unit

    def draw(self, prepared: Ingredients, noise: Noise) -> jax.Array:
        (start, unit), histogram, shape = self._start(prepared, noise), prepared.histogram, self.domain.shape
        axes = jnp.meshgrid(*torus_axes(shape), indexing="ij", sparse=True)
        # Waves of about one cycle are left free. They fix the histogram's outline, so holding them would fight it.
        cycles = sum((along * size / (2 * math.pi)) ** 2 for along, size in zip(axes, shape, strict=True))
        held = 1 - jnp.exp(-cycles)
        wanted, standard = _modulus(self._spectrum(start, axes)), histogram.standard()

        def alternate(field: jax.Array, _: None) -> tuple[jax.Array, None]:
            mapped = with_histogram(field, standard)
            spectrum = self._spectrum(mapped, axes)
            return mapped + jnp.fft.irfftn(spectrum * (held * (wanted / _modulus(spectrum) - 1)), shape), None

        field = control.scan(alternate, start, length=_ROUNDS[len(shape)])[0]
        values = prepared.distribution.finish(with_histogram(field, histogram.quantiles))
        return values if prepared.distribution.has_units else values * (unit / histogram.deviation)

    def _spectrum(self, field: jax.Array, axes: list[jax.Array]) -> jax.Array:
        """The FFT, less that of the smooth field which explains the jumps between opposite edges (Moisan, 2011)."""
        spectrum = jnp.fft.rfftn(field)
        if self.is_periodic:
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


def build(family: Family[Mapped], grid: Grid, request: Request) -> MappedPlan:
    if grid.size < _LEAST_POINTS:
        raise Declined(f"a draw needs at least {_LEAST_POINTS} points to have a histogram")
    start = request._replace(tolerance=request.tolerance or _LOOSE).plan(family.map(lambda member: member.field), grid)
    return MappedPlan(grid, start)
