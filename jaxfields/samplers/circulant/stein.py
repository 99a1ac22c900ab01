"""Exact fractional Brownian fields on volumes, by the intrinsic embedding of Stein (2002).

With the grid's diameter as the unit, the covariance ``c₀ − r^2H + c₂r²`` is continued from r = 1 by
``β (R − r)³ / r``, and is 0 from R on. A random plane then cancels the term in r².
"""

import functools
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.fbf import FBF
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, nan_unless
from jaxfields.numerics.cache import cached
from jaxfields.numerics.double import in_float64
from jaxfields.numerics.fourier import fast_even_size
from jaxfields.numerics.notices import Refusal
from jaxfields.numerics.white_noise import Noise, pair_count
from jaxfields.samplers.base import Declined, Limits, Request, self_checked
from jaxfields.samplers.circulant import validity, window
from jaxfields.samplers.family import Family
from jaxfields.samplers.pinning import Pin, PinnedPlan
from jaxfields.samplers.torus import MAX_TORUS, describe_torus

# Each radius R, with a Hurst index up to which the covariance is positive definite in 3-D.
LARGEST_HURST = {1.0: 0.5, 1.25: 0.75, 1.5: 0.875, 1.75: 1.0}
# Up to this many points, the torus is the one that serves every index, so that a new index neither recompiles
# nor changes the field that a key gives. On larger volumes that would triple the cost of a rough field.
_AFFORDABLE = 2**24
_MAX_SIDE = 4096  # the cosine sums are matrices of this size squared


def coefficients(hurst: Array, radius: float) -> tuple[Array, Array, Array]:
    """``c₀``, ``c₂`` and ``β``."""
    beta = 4 * hurst * (1 - hurst) / (3 * radius * (radius**2 - 1)) if radius > 1 else 0 * hurst
    quadratic = hurst - beta * (radius - 1) ** 2 * (radius + 2) / 2
    return beta * (radius - 1) ** 3 + 1 - quadratic, quadratic, beta


def covariance(hurst: Array, radius: float, distances: Array) -> jax.Array:
    constant, quadratic, beta = coefficients(hurst, radius)
    inner = constant - safe.power(distances, 2 * hurst) + quadratic * distances**2
    return jnp.where(distances <= 1, inner, beta * jnp.maximum(radius - distances, 0) ** 3 / jnp.maximum(distances, 1))


class SteinPlan(PinnedPlan):
    method: ClassVar[str] = "circulant"
    radius: float = eqx.field(static=True)

    @property
    def unpinned_pairs(self) -> int:
        return window.noise_pairs(_torus(self.domain, self.radius)) + pair_count(self.domain.ndim)

    def details(self) -> str:
        return f"exact, on a {describe_torus(_torus(self.domain, self.radius))} torus"

    def check(self, family: Family[FBF]) -> None:
        if (hurst := _largest_hurst(family, 0.0)) > LARGEST_HURST[self.radius]:
            cause = f"hurst must be at most {LARGEST_HURST[self.radius]} for this plan; got {hurst:.6g}"
            raise Refusal(
                "needs-plan", cause, "build a plan for the largest index that you need, or for a range with vary"
            )

    def sensitive(self, model: FBF) -> Limits:
        return self_checked(model, "hurst") if _depends_on_hurst(self.domain) else {}

    def prepare_unpinned(self, model: FBF) -> tuple[jax.Array, jax.Array]:
        gain = model.scale * safe.power(_diameter(self.domain), model.hurst)
        amplitudes = in_float64(functools.partial(_amplitudes, self.domain, self.radius), model.hurst)
        return gain * amplitudes, gain * jnp.sqrt(coefficients(model.hurst, self.radius)[1])

    def draw_unpinned(self, prepared: tuple[jax.Array, jax.Array], noise: Noise) -> jax.Array:
        (amplitudes, slope), grid, torus = prepared, self.domain, _torus(self.domain, self.radius)
        field = window.window_field(amplitudes, noise, torus, grid.shape)
        for axis, normal in enumerate(noise.normals(window.noise_pairs(torus), (grid.ndim,))):
            rise = slope * normal * (grid.spacing[axis] / _diameter(grid))
            field = field + rise * jax.lax.broadcasted_iota(field.dtype, field.shape, axis)
        return field


def _diameter(grid: Grid) -> float:
    return max(math.hypot(*((np.array(grid.shape) - 1) * grid.spacing)), *grid.spacing)


def _torus(grid: Grid, radius: float) -> tuple[int, ...]:
    """Long enough that no lag of the grid meets the next period's support."""
    reach = radius * _diameter(grid)
    return tuple(fast_even_size(size - 1 + reach / step) for size, step in zip(grid.shape, grid.spacing, strict=True))


def _amplitudes(grid: Grid, radius: float, hurst: jax.Array) -> jax.Array:
    units = [step / _diameter(grid) for step in grid.spacing]
    lags = [jnp.arange(int(radius / unit) + 1, dtype=hurst.dtype) for unit in units]
    squares = sum(validity.along((lags[axis] * unit) ** 2, axis, grid.ndim) for axis, unit in enumerate(units))
    variances = covariance(hurst, radius, jnp.sqrt(squares)) / 2
    for lag, size in zip(lags, _torus(grid, radius), strict=True):
        # A cosine sum over one octant, which also folds the periods onto each other.
        phases = jnp.outer(lag, jnp.arange(size // 2 + 1, dtype=hurst.dtype)) % size * (2 * math.pi / size)
        cosines = jnp.where(lag == 0, 1, 2)[:, None] * jnp.cos(phases) / size
        variances = jnp.tensordot(variances, cosines, (0, 0), precision="highest")
    return nan_unless(variances.min() > -1e-15 * variances.max(), safe.sqrt(variances))


def _largest_hurst(family: Family[FBF], if_traced: float) -> float:
    return float(max(family.each(lambda member: member.hurst), default=if_traced))


def _depends_on_hurst(grid: Grid) -> bool:
    torus = _torus(grid, max(LARGEST_HURST))
    return not _fits(torus) or math.prod(torus) > _AFFORDABLE


def build(family: Family[FBF], grid: Grid, request: Request) -> SteinPlan:
    hurst = _largest_hurst(family, 1.0) if _depends_on_hurst(grid) else 1.0
    radius = min(radius for radius, largest in LARGEST_HURST.items() if hurst <= largest)
    fits = [radius for radius in LARGEST_HURST if _fits(_torus(grid, radius))]
    if radius not in fits:
        advice = f"; the nearest that works here is hurst={LARGEST_HURST[max(fits)]}" if fits else ""
        limits = f"{MAX_TORUS:,} points or {_MAX_SIDE:,} a side"
        raise Declined(f"it needs a {describe_torus(_torus(grid, radius))} torus, past the limit of {limits}{advice}")
    return _plan(grid, radius)


def _fits(torus: tuple[int, ...]) -> bool:
    return math.prod(torus) <= MAX_TORUS and max(torus) <= _MAX_SIDE


@cached(most=6)
def _plan(grid: Grid, radius: float) -> SteinPlan:
    return SteinPlan(grid, Pin(grid), radius)
