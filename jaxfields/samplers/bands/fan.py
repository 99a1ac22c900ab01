"""A fan of bands over the support of a topothesy, and the weight that each band carries."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.models.afbf import AFBF, known_values
from jaxfields.models.polar import split_cells, support
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import matmul, nan_unless, to_device
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.special import gamma_factor, wrap_angle
from jaxfields.samplers.bands.selection import Bands, Cost, cheapest_bands

Arcs = tuple[tuple[float, float], ...]
GAPS_IN_SUPPORT = 500  # PyAFBF's default too
# Bands are chosen for this Hurst index unless the model is rougher, so that a traced index gets the same ones.
ROUGH = 0.1
TERMS_AT_ONCE = 2**18  # lags × bands that stay in cache
_FEWEST_GAPS = 12  # below this the error at high H, about 1 / (2 gaps²), could pass that at low H


def width(arcs: Arcs | None) -> float:
    return math.pi if arcs is None else sum(end - start for start, end in arcs)


def default_precision(arcs: Arcs | None) -> float:
    return width(arcs) / GAPS_IN_SUPPORT


def gaps_for(tolerance: float, hurst: float = ROUGH) -> float:
    """How many gaps between bands a cone needs, whatever its width, for its variogram to be within the tolerance.

    The error is largest at a lag that runs across a band, where |x·u|^2H has its cusp. With n gaps the trapezoid
    rule misses ``|ζ(−2H)| (1 + 2H) (2 / n)^(1 + 2H)`` of the integral there (Navot's extension of Euler–Maclaurin).
    """
    power = 1 + 2 * min(hurst, ROUGH)
    # The 2% is for the next term of the expansion.
    return max(_FEWEST_GAPS, 1.02 * 2 * (-scipy.special.zeta(1 - power) * power / tolerance) ** (1 / power))


def cone_precision(model: AFBF, arcs: Arcs | None, tolerance: float) -> float:
    """The precision that `gaps_for` asks, rounded down to 32nds of an octave so that small changes keep their plan."""
    hurst = known_values(model.hurst)
    exact = width(arcs) / gaps_for(tolerance, ROUGH if hurst is None else float(hurst.min()))
    return 2 ** (math.floor(32 * math.log2(exact)) / 32)


def choose_bands(arcs: Arcs | None, precision: float, cost: Cost, aspect: float = 1.0) -> list[Bands]:
    """The cheapest bands on each arc. The whole half turn also gets the band at π/2, which closes the circle."""
    if arcs is not None:
        return [cheapest_bands(precision, start, end, cost, aspect) for start, end in arcs]
    inner = cheapest_bands(precision, -math.pi / 2, math.pi / 2, cost, aspect)
    return [Bands(*map(np.append, inner, (1, 0, math.pi / 2)))]


class Fan(eqx.Module):
    """Band angles, each with its cell ``[angle − before, angle + after]``.

    The cells at the ends of an arc reach two gaps beyond it, so that a cone's edges can move a little.
    """

    angles: jax.Array
    units: jax.Array
    before: jax.Array
    after: jax.Array
    gaps: jax.Array  # to the previous and to the next band
    covered: Arcs | None = eqx.field(static=True)
    precision: float = eqx.field(static=True)

    def __init__(self, angles_by_arc: list[np.ndarray], arcs: Arcs | None, precision: float, rule: str) -> None:
        angles = np.concatenate(angles_by_arc)
        following = np.diff(angles, append=angles[0] + math.pi)
        after = following / 2 if rule == "trapezoid" else following.copy()
        before = np.roll(following - after, 1)
        covered = []
        last = np.cumsum([len(part) for part in angles_by_arc]) - 1
        for index, (start, end) in enumerate(arcs or ()):
            assert arcs is not None
            margins = (
                (start - arcs[index - 1][1]) % math.pi,
                (arcs[(index + 1) % len(arcs)][0] - end) % math.pi,
            )
            start, end = start - min(2 * precision, margins[0] / 2), end + min(2 * precision, margins[1] / 2)
            first = last[index] + 1 - len(angles_by_arc[index])
            before[first], after[last[index]] = angles[first] - start, end - angles[last[index]]
            covered.append((start, end))
        self.angles, self.before, self.after = map(to_device, (angles, before, after))
        self.units = to_device(np.stack([np.cos(angles), np.sin(angles)]))
        self.gaps = to_device(np.minimum(np.stack([np.roll(following, 1), following]), 1.001 * precision))
        self.covered = None if arcs is None else tuple(covered)
        self.precision = precision

    def check(self, model: AFBF) -> None:
        known = model.topothesy.with_known_support()
        if self.covered is None or known is None:
            return
        for start, end in support(known) or ((-math.pi / 2, math.pi / 2),):
            if not any((start - low + 1e-9) % math.pi + end - start <= high - low + 2e-9 for low, high in self.covered):
                covered = ", ".join(f"[{low:.4g}, {high:.4g}]" for low, high in self.covered)
                raise ValueError(
                    f"the plan does not cover the model's support: it has bands on {covered}, but the topothesy "
                    f"is positive on [{start:.4g}, {end:.4g}]; build the plan from a model that is at least as wide"
                )

    def weights(self, model: AFBF) -> tuple[jax.Array, jax.Array]:
        """Each band's Hurst index, and ``γ(h) ∫ c`` over its cell: the variance of its process at lag 1."""
        hurst = model.hurst(self.angles)
        before, after = self.before, self.after
        # A band has one Hurst index, so where h jumps between two bands their cells meet at the jump.
        for jump in model.hurst.jumps():
            offset = wrap_angle(jump - self.angles)
            ahead = (offset > 0) & (offset <= self.gaps[1])
            behind = (offset <= 0) & (-offset < self.gaps[0])
            before, after = jnp.where(behind, -offset, before), jnp.where(ahead, offset, after)
        mass = _integral(model, self.angles + (after - before) / 2, (after + before) / 2)
        return hurst, nan_unless(self._covers(model), gamma_factor(hurst) * mass)

    def _covers(self, model: AFBF) -> jax.Array | bool:
        if self.covered is None:
            return True
        starts, ends = np.array(self.covered).T
        lengths = np.append(starts[1:], starts[0] + math.pi) - ends
        lengths = np.maximum(lengths - 2e-6, 1e-9)[:, None]
        centres = ends[:, None] + 1e-6 + lengths * (np.arange(16) + 0.5) / 16
        return _integral(model, jnp.asarray(centres), jnp.asarray(lengths / 32)).sum() <= 1e-6 * _peak(model, self)

    def variogram(self, model: AFBF, lags: jax.Array) -> jax.Array:
        """``½ Σ weight_i |x·u_i|^2h_i``."""
        hurst, weights = self.weights(model)
        return sum_band_variograms(hurst, weights, self.units, lags)


def sum_band_variograms(hurst: jax.Array, weights: jax.Array, units: jax.Array, lags: jax.Array) -> jax.Array:
    """``½ Σ weights_i |x·u_i|^2h_i`` at ``lags`` ``(..., d)``, for ``units`` ``(d, bands)``."""

    def total(lags: jax.Array) -> jax.Array:
        projection = matmul(lags, units)
        # A lag across a band projects to rounding error, which a small power would blow up.
        rounding = 4 * jnp.finfo(lags.dtype).eps * matmul(jnp.abs(lags), jnp.abs(units))
        rounding = rounding + 1e-15 * jnp.abs(lags).max(axis=1, keepdims=True)
        projection = jnp.where(jnp.abs(projection) <= rounding, 0, projection)
        return matmul(safe.power(projection, 2 * hurst), weights) / 2

    return map_rows(total, lags.reshape(-1, len(units)), TERMS_AT_ONCE // len(weights)).reshape(lags.shape[:-1])


def _integral(model: AFBF, centres: jax.Array, halves: jax.Array) -> jax.Array:
    theta, shares = split_cells(model.topothesy.jumps(), centres, jnp.where(halves > 0, halves, 1))
    return 2 * halves * (model.topothesy(theta) * shares).sum(0)


def _peak(model: AFBF, fan: Fan) -> jax.Array:
    return model.topothesy(fan.angles).max() * fan.precision
