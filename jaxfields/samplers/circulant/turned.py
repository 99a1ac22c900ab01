"""Operator-scaling fields in the plane whose axes follow no lattice of the grid.

Write the variogram as ``g(ψ₁ + ψ₂)``, with ``g(s) = s^H`` and ``ψ_k = |x·θ_k|^2a_k``. Beyond the grid's lags, each
ψ_k is bent until it is a constant Ψ_k, and g until it is a straight line. Then

    W = g(ψ₁ + Ψ₂) + g(Ψ₁ + ψ₂) − g(ψ₁ + ψ₂) − g(Ψ₁ + Ψ₂)

is a covariance that is 0 outside a turned box, so it has a circulant embedding on the grid's own lattice, at any
angle. What it leaves of the variogram is a function of x·θ₁ plus one of x·θ₂: two processes on lines, which are
drawn at steps far finer than the grid's. The error is that of those steps and of any negative eigenvalues, and is
computed. No size depends on a parameter's value, so a key gives one field.
"""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.base import VariogramModel
from jaxfields.models.operator_scaling import OperatorScaling
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, as_float, matmul
from jaxfields.numerics.cache import cached
from jaxfields.numerics.double import in_float64
from jaxfields.numerics.fourier import fast_even_size, half_spectrum_shape, torus_field
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.base import Declined, Request
from jaxfields.samplers.circulant import validity
from jaxfields.samplers.error_estimate import ApproximatePlan, noting_measured
from jaxfields.samplers.family import Family
from jaxfields.samplers.pinning import Pin, PinnedPlan
from jaxfields.samplers.torus import MAX_TORUS, check_on_grid, check_torus, describe_torus, grid_steps, torus_variogram

_ROOM = 2.0  # the box's sides over the grid's, at the worst angle; at 1.5 an index near the power errs by 1%
_FADE = 0.5  # how far past the grid's largest s the curvature of g lasts; of 0.2, 0.5, 1 and 2, this errs least
_STEPS_TO_PIXEL, _MOST_STEPS = 1024, 2**20  # of a line, which then costs less than the torus
_PHASES = 8  # positions within a step, over which the variogram is averaged
_LARGEST_ERROR = 0.1  # up to which a grid that no other method serves is drawn, with a warning


class Parts(NamedTuple):
    """Variances or amplitudes, of W's half spectrum and of that of each line's steps; and how pixels fall on lines."""

    torus: jax.Array
    lines: jax.Array  # (2, frequencies)
    strides: jax.Array  # (2 lines, 2 axes), in steps for each pixel


class TurnedAmplitudes(NamedTuple):
    amplitudes: Parts
    bridges: jax.Array  # the standard deviation of each line's step
    places: list[tuple[jax.Array, jax.Array]]  # for each axis, whole steps and fractions, (2 lines, pixels)


class TurnedPlan(PinnedPlan, ApproximatePlan):
    method: ClassVar[str] = "turned"
    torus: tuple[int, ...] = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    eigenvectors: tuple[tuple[float, ...], ...] | None = eqx.field(static=True)
    any_angle: bool = eqx.field(static=True)

    @property
    def _line_pairs(self) -> int:
        return 2 * (self.steps + 1)

    @property
    def unpinned_pairs(self) -> int:
        return math.prod(half_spectrum_shape(self.torus)) + self._line_pairs + self.steps

    def details(self) -> str:
        return f"a {describe_torus(self.torus)} torus and two lines of {self.steps:,} steps"

    def check(self, family: Family[OperatorScaling]) -> None:
        model = family.model
        if model.eigenvectors != self.eigenvectors or (model.angle is not None and not self.any_angle):
            raise ValueError("this plan was built for other eigenvectors; build one for this model")

    def check_lags(self, lags: np.ndarray) -> None:
        check_on_grid(self.domain, lags, wraps=False)

    def remedy(self) -> str:
        return "no method is closer on this grid; jaxfields.variogram_error also gives the mean error"

    def _variances(self, model: OperatorScaling) -> Parts:
        grid, power = self.domain, model.power
        basis, ends = (
            as_float(model.basis()) * as_float(grid.spacing)[None],
            as_float(np.maximum(np.array(grid.shape) - 1, 1)),
        )
        reach, exponents = matmul(jnp.abs(basis), ends), 2 * model.hurst / power
        # The box grows until it fills the torus.
        inverse = jnp.abs(basis[::-1, ::-1].T / (basis[0, 0] * basis[1, 1] - basis[0, 1] * basis[1, 0]))
        room = (as_float(np.subtract(self.torus, grid.shape)) / matmul(inverse, reach)).min()
        log_weights = 2 / power * (jnp.log(model.scale) + model.hurst * jnp.log(reach))
        far = jnp.abs(matmul(basis, jnp.stack([ends, ends * as_float([1, -1])], axis=1))) / reach[:, None]
        # In units of the larger s at the grid's two far corners. The first sum keeps the second within range.
        log_unit = jax.nn.logsumexp(log_weights)
        log_unit += jnp.log(matmul(jnp.exp(log_weights - log_unit), safe.power(far, exponents[:, None])).max())
        weights = jnp.exp(log_weights - log_unit)
        tops, g = weights * _bent(room, exponents, room), _straightened(power)

        def covariance(rows: jax.Array) -> jax.Array:
            columns = jnp.arange(self.torus[1] - grid.shape[1] + 1, dtype=rows.dtype)
            lags = jnp.stack(jnp.meshgrid(rows * grid.spacing[0], columns * grid.spacing[1], indexing="ij"), axis=-1)
            along = jnp.unstack(jnp.abs(model.coordinates_at(lags)), axis=-1)
            a, b = (weights[k] * _bent(along[k] / reach[k], exponents[k], room) for k in range(2))
            # W is even, so half the lags and the real part of their transform do.
            return (g(a + tops[1]) + g(tops[0] + b) - g(a + b) - g(tops.sum())) * jnp.where(columns == 0, 1, 2)[None]

        rows = jnp.arange(self.torus[0], dtype=reach.dtype)
        folded = map_rows(lambda rows: covariance(rows) + covariance(rows - self.torus[0]), rows, 16)
        on_torus = jnp.fft.rfft2(folded, self.torus).real / math.prod(self.torus)

        # A step to spare at each end keeps every pixel on the line.
        lags = jnp.abs(jnp.arange(-1, self.steps + 2, dtype=reach.dtype)) / (self.steps - 2)
        variograms = g(weights[:, None] * safe.power(lags[None], exponents[:, None]) + tops[::-1, None])
        on_lines = jnp.fft.hfft(jnp.diff(variograms, 2))[:, : self.steps + 1] / (2 * self.steps)
        unit = jnp.exp(power * log_unit) / 2
        strides = basis * ((self.steps - 2) / reach[:, None])
        return Parts(unit * jnp.maximum(on_torus, 0), unit * jnp.maximum(on_lines, 0), strides)

    def _prepare(self, model: OperatorScaling) -> TurnedAmplitudes:
        parts, places = self._variances(model), []
        for strides, size in zip(parts.strides.T, self.domain.shape, strict=True):
            place = strides[:, None] * jnp.arange(size)[None] - jnp.minimum(strides, 0)[:, None] * (size - 1)
            places.append((jnp.floor(place).astype(np.int32), place - jnp.floor(place)))
        bridges = safe.sqrt(matmul(parts.lines, validity.multiplicity(2 * self.steps, parts.lines)))
        return TurnedAmplitudes(
            parts._replace(torus=safe.sqrt(parts.torus), lines=safe.sqrt(parts.lines)), bridges, places
        )

    def prepare_unpinned(self, model: OperatorScaling) -> TurnedAmplitudes:
        return in_float64(TurnedPlan._prepare, self, model)

    def draw_unpinned(self, prepared: TurnedAmplitudes, noise: Noise) -> jax.Array:
        amplitudes, ((rows, row_parts), (columns, column_parts)) = prepared.amplitudes, prepared.places
        field = torus_field(amplitudes.torus, noise, 0, self.torus)[tuple(map(slice, self.domain.shape))]
        rises = torus_field(amplitudes.lines, noise, amplitudes.torus.size, (2 * self.steps,))[:, : self.steps]
        between = noise.normals(amplitudes.torus.size + self._line_pairs, (2, self.steps))
        for k in range(2):
            part = row_parts[k][:, None] + column_parts[k][None]
            step, part = rows[k][:, None] + columns[k][None] + (part >= 1), jnp.where(part >= 1, part - 1, part)
            # Between two steps, noise restores the variance that a straight line would lose.
            bridge = prepared.bridges[k] * safe.sqrt(part * (1 - part)) * between[k][step]
            field += jnp.cumsum(rises[k])[step] + (part - 1) * rises[k][step] + bridge
        return field

    def variogram(self, model: VariogramModel, lags: jax.Array) -> jax.Array:
        """The mean over positions."""
        pixels, inside = grid_steps(self.domain, lags.reshape(-1, 2), wraps=False)
        values = in_float64(TurnedPlan._variogram, self, model, pixels)
        return jnp.where(inside, values, jnp.nan).reshape(lags.shape[:-1])

    def _variogram(self, model: OperatorScaling, pixels: jax.Array) -> jax.Array:
        parts = self._variances(model)
        total = torus_variogram(parts.torus, self.torus, pixels)
        start = (jnp.arange(_PHASES)[:, None] + 0.5) / _PHASES
        for variances, strides in zip(parts.lines, parts.strides, strict=True):
            rises = jnp.fft.irfft(variances)[: self.steps + 1] * (2 * self.steps)
            table = jnp.append(0, jnp.cumsum(jnp.cumsum(rises) - rises[0] / 2))
            steps, end = jnp.divmod(start + jnp.abs(matmul(as_float(pixels), strides))[None], 1)
            below, at, above = (table[jnp.abs(steps.astype(np.int32) + shift)] for shift in (-1, 0, 1))
            apart = at + start * (1 - end) * (below - at) + (1 - start) * end * (above - at)
            within = (start - end) ** 2 + (safe.sqrt(start * (1 - start)) - safe.sqrt(end * (1 - end))) ** 2
            total += jnp.where(steps == 0, table[1] * within, apart).mean(0)
        return total


def _bent(x: jax.Array, exponent: jax.Array, end: jax.Array) -> jax.Array:
    """``x^exponent`` up to 1, then bent by a parabola until it is level from ``end`` on."""
    x = jnp.minimum(x, end)
    return safe.power(x, exponent) - exponent * end ** (exponent - 1) * jnp.maximum(x - 1, 0) ** 2 / (2 * (end - 1))


def _straightened(power: Array) -> Callable[[jax.Array], jax.Array]:
    """``s^power`` over the grid's lags, where s ≤ 1. Its curvature then fades out, as in Stein's method."""

    def g(s: jax.Array) -> jax.Array:
        beyond = jnp.maximum(s - 1, 0)
        curve = _FADE * (beyond - _FADE * (1 - jnp.maximum(1 - beyond / _FADE, 0) ** 4) / 4) / 3
        return safe.power(jnp.minimum(s, 1), power) + power * (beyond + (power - 1) * curve)

    return g


@cached(most=6)
def _plan(grid: Grid, eigenvectors: tuple[tuple[float, ...], ...] | None, any_angle: bool) -> TurnedPlan:
    models = (OperatorScaling((1, 1), 1, 1, eigenvectors, angle) for angle in np.linspace(0, np.pi, 1 + 64 * any_angle))
    bases = np.array([model.basis() for model in models]) * grid.spacing
    ends = np.maximum(np.array(grid.shape) - 1, 1)
    box = (np.abs(np.linalg.inv(bases)) @ np.abs(bases) @ ends).max(0)
    torus = tuple(map(fast_even_size, grid.shape + _ROOM * box))
    check_torus(torus, MAX_TORUS // 2)  # all its eigenvalues are found at once, in about 3 GB; a grid of 2300²
    steps = fast_even_size(min(_STEPS_TO_PIXEL * ends.sum(), _MOST_STEPS))
    return TurnedPlan(grid, Pin(grid), torus, steps, eigenvectors, any_angle)


def build(family: Family[OperatorScaling], grid: Grid, request: Request) -> TurnedPlan:
    plan = _plan(grid, family.model.eigenvectors, family.model.angle is not None)
    if request.tolerance is None:
        return plan
    error = plan.error_over(family, request.tolerance)
    if not error <= max(request.tolerance, _LARGEST_ERROR):
        raise Declined(f"its variogram error is {error:.2g}, so pass a larger tolerance to jaxfields.plan")
    return noting_measured(plan, error)
