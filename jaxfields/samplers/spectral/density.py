"""Sampling any density on a grid: the long waves one by one, and the rest, with its aliases, on a larger torus."""

import math
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid, rounded_up
from jaxfields.models.base import Model, VariogramModel
from jaxfields.models.spectra.base import SpectrumModel
from jaxfields.models.spectra.folding import Folding, folded_density, folding_for, torus_axes
from jaxfields.models.spectra.self_affine import SelfAffine
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float
from jaxfields.numerics.cache import cached
from jaxfields.numerics.fourier import fast_even_size, half_spectrum_shape, torus_field
from jaxfields.numerics.trees import replace
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands.fan import may_be_peaked
from jaxfields.samplers.base import Declined, Limits, Request, corner, held
from jaxfields.samplers.error_estimate import ApproximatePlan, noting_measured
from jaxfields.samplers.family import Family
from jaxfields.samplers.pinning import Pin
from jaxfields.samplers.spectral.long_waves import LongWaves, Variances, deviations
from jaxfields.samplers.spectral.periodic import log_step_variance
from jaxfields.samplers.torus import (
    check_on_grid,
    check_torus,
    describe_torus,
    exact_torus_variogram,
    grid_steps,
    low_window,
)


class Padding(NamedTuple):
    """The sizes that trade time for accuracy."""

    padding: float  # of the torus, as a fraction of the grid's mean side
    cycles: float  # the long waves' top frequency times the padding: how fully the torus's covariance dies out
    growth: float  # of the long waves' frequencies near 0, from one to the next


# By dimension, from the first choice for a smooth density to the last resort. A line is cheap, and a volume is dear.
_TUNINGS = {
    1: (Padding(1.0, 60, 0.1), Padding(1.0, 120, 0.05), Padding(7.0, 240, 0.02)),
    2: (Padding(0.25, 32, 0.3), Padding(0.5, 72, 0.12), Padding(1.5, 160, 0.05)),
    3: (Padding(0.5, 30, 0.45), Padding(0.6, 36, 0.35), Padding(1.5, 60, 0.25)),
}
_SMOOTH_ERROR = 1e-3  # the most that the first tuning misses a smooth isotropic density by; see the study
_RIDGE_LENGTHS = 3.5  # grooves' covariance is down to 0.2% after this many of their lengths


class Amplitudes(NamedTuple):
    amplitudes: jax.Array
    waves: Variances
    pinned: jax.Array | None  # 1 if the field is 0 at the origin, and 0 if it is stationary
    regression: tuple[jax.Array, jax.Array] | None


class DensityPlan(ApproximatePlan):
    method: ClassVar[str] = "spectral"
    domain: Grid
    torus: tuple[int, ...] = eqx.field(static=True)
    folding: Folding
    waves: LongWaves
    pin: Pin
    ridge_length: float = eqx.field(static=True)

    @property
    def _torus_pairs(self) -> int:
        return math.prod(half_spectrum_shape(self.torus))

    @property
    def noise_pairs(self) -> int:
        return self._torus_pairs + self.waves.pairs + 1

    def details(self) -> str:
        return f"a {describe_torus(self.torus)} torus and {self.waves.pairs:,} waves"

    def check(self, family: Family[SpectrumModel]) -> None:
        if family.model.quadrature_hints().ridge_length > self.ridge_length:
            raise ValueError(f"this plan has room for grooves of length {self.ridge_length:g} only; build another")

    def error(self, model: Model, tolerance: float) -> float:
        assert isinstance(model, SpectrumModel)
        hints = model.quadrature_hints()
        surely_small = hints.smooth and hints.isotropic and tolerance >= _SMOOTH_ERROR
        return 0.0 if surely_small else super().error(model, tolerance)

    def sensitive(self, model: SpectrumModel) -> Limits:
        if self.tolerance is None:
            return {}
        peaked = isinstance(model, SelfAffine) and may_be_peaked(model.topothesy)
        return held(model, "density", *["topothesy"] * peaked)

    def _variances(self, model: SpectrumModel) -> tuple[jax.Array, Variances, jax.Array]:
        """On the torus, of the long waves, and the log of their unit."""
        log_unit, axes = log_step_variance(model, self.folding), torus_axes(self.torus)
        ratios = self.folding.ratios
        softness = (2 * math.pi / (np.array(self.torus) * ratios)).max()
        density = folded_density(model, self.folding, axes, softness, log_unit, self._torus_share)
        cell = (2 * math.pi) ** len(self.torus) / math.prod(self.torus)
        return density * cell, self.waves.variances(model, log_unit), log_unit

    def _torus_share(self, frequencies: jax.Array) -> jax.Array:
        radii = jnp.sqrt(sum(along**2 for along in jnp.unstack(frequencies, axis=-1)))
        return as_float(low_window(radii, self.waves.top)[1])

    def prepare(self, model: SpectrumModel) -> Amplitudes:
        on_torus, waves, log_unit = self._variances(model)
        factor, stationary = jnp.exp(log_unit / 2), model.has_variance(self.domain.ndim)
        pinned = None if stationary is True else jnp.where(stationary, 0.0, 1.0)
        regression = None if pinned is None else self.pin.regression(model)
        return Amplitudes(safe.sqrt(on_torus) * factor, deviations(waves, factor), pinned, regression)

    def draw(self, prepared: Amplitudes, noise: Noise) -> jax.Array:
        field = torus_field(prepared.amplitudes, noise, 0, self.torus)
        field = corner(field, self.domain) + corner(
            self.waves.draw(prepared.waves, noise, self._torus_pairs), self.domain
        )
        if prepared.pinned is None:
            return field
        pinned = self.pin.apply(field, prepared.regression, noise.pairs(self.noise_pairs - 1, ()).real)
        return jnp.where(prepared.pinned > 0, pinned, field)

    def enclosing(self) -> Self:
        return replace(self, domain=rounded_up(self.domain)) if self.pin.anchors is None else self

    def check_lags(self, lags: np.ndarray) -> None:
        check_on_grid(self.domain, lags, wraps=False)

    def variogram(self, model: VariogramModel, lags: jax.Array) -> jax.Array:
        assert isinstance(model, SpectrumModel)
        on_torus, waves, log_unit = self._variances(model)
        steps, inside = grid_steps(self.domain, lags.reshape(-1, self.domain.ndim), wraps=False)
        total = exact_torus_variogram(on_torus, self.torus, steps) + self.waves.variogram(
            waves, as_float(steps * self.folding.ratios)
        )
        return jnp.where(inside, total * jnp.exp(log_unit), jnp.nan).reshape(lags.shape[:-1])


@cached(most=6)
def _tuned(grid: Grid, tuning: Padding, smooth: bool, ridge_length: float) -> DensityPlan:
    torus, waves = _tables(rounded_up(grid), tuning, ridge_length)
    return DensityPlan(grid, torus, folding_for(grid.spacing, smooth), waves, Pin(grid), ridge_length)


@cached(most=6)
def _tables(grid: Grid, tuning: Padding, ridge_length: float) -> tuple[tuple[int, ...], LongWaves]:
    steps = np.array(grid.spacing) / min(grid.spacing)
    sides = steps * grid.shape
    # The long waves must end below Nyquist; and along a thin strip they must not grow too many.
    side = max(sides.prod() ** (1 / grid.ndim), sides.max() / 8)
    padding = max(tuning.padding * side, tuning.cycles * steps.max() / 3)
    periods = sides + max(padding, _RIDGE_LENGTHS * ridge_length / min(grid.spacing))
    check_torus((periods / steps).tolist())
    torus = tuple(fast_even_size(period / step) for period, step in zip(periods, steps, strict=True))
    return torus, LongWaves(grid, periods, tuning.cycles / padding, tuning.growth)


def build(family: Family[SpectrumModel], grid: Grid, request: Request) -> DensityPlan:
    """The first choice follows the model's structure, so one key gives one field with and without ``jit``."""
    hints = family.model.quadrature_hints()
    for tuning in _TUNINGS[grid.ndim][0 if hints.smooth else 1 :]:
        plan = _tuned(grid, tuning, hints.smooth, hints.ridge_length)
        if request.tolerance is None:
            return plan
        error = plan.error_over(family, request.tolerance)
        if error <= request.tolerance:
            return noting_measured(plan, error)
    raise Declined(f"its variogram error is {error:.2g}, so pass a larger tolerance to jaxfields.plan")
