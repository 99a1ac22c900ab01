"""Integrals over the half turn of a Hurst index and a topothesy, split where they are not smooth."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.models.angles.base import AngleFunction
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, Numbers, as_float, matmul, namespace
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.special import gamma_factor, small_sin, wrap_angle
from jaxfields.numerics.tables.quadrature import gauss_legendre, tanh_sinh
from jaxfields.numerics.tracing import eagerly

Pieces = tuple[Array, Array]
_NODES_AT_ONCE = 2**18


def smooth_pieces(*functions: AngleFunction) -> Pieces | None:
    """The middles and half-lengths of the arcs between knots, or ``None`` if there are no knots."""
    knots = [function.knots() for function in functions]
    if not sum(map(len, knots)):
        return None
    xp = namespace(knots)
    starts = xp.sort(wrap_angle(xp.concatenate(knots)))
    half = (xp.concatenate([starts[1:], starts[:1] + math.pi]) - starts) / 2
    return starts + half, half


def half_turn_rule(*functions: AngleFunction) -> tuple[jax.Array, jax.Array]:
    """Angles and weights that integrate over a half turn, by Gauss and Legendre's rule between the functions' knots."""
    middle, half = smooth_pieces(*functions) or (np.zeros(1), np.full(1, math.pi / 2))
    nodes, weights = map(as_float, gauss_legendre(96))
    return as_float(middle[:, None] + half[:, None] * (2 * nodes[None] - 1)).ravel(), as_float(
        2 * half[:, None] * weights[None]
    ).ravel()


def probe(*functions: AngleFunction) -> Array:
    """Angles that show the functions' range: many in each piece, and just inside its ends."""
    middle, half = smooth_pieces(*functions) or (np.zeros(1), np.full(1, math.pi / 2))
    xp = namespace(middle)
    # Where two knots coincide, the functions disagree on which side that is; look elsewhere.
    middle = xp.where(half > 1e-6, middle, middle[xp.argmax(half)])
    count = 3 if all(function.is_piecewise_constant for function in functions) else 1024 // len(half) + 33
    return (middle[:, None] + xp.maximum(half - 1e-6, 0)[:, None] * np.linspace(-1, 1, count)).ravel()


def integrate_variogram(
    hurst: AngleFunction, topothesy: AngleFunction, pieces: Pieces | None, lags: jax.Array
) -> jax.Array:
    """``½ ∫ γ(h) c |x·u(θ)|^2h dθ`` over the pieces, by a tanh-sinh rule on each side of the integrand's cusp."""
    stepped = hurst.is_piecewise_constant and topothesy.is_piecewise_constant
    single = lags.dtype == np.float32
    harmonics = 0 if stepped else max(hurst.harmonics(), topothesy.harmonics())
    if pieces is None:
        rule = tanh_sinh(4 + 5 * harmonics, 3.6, 1.0) if single else tanh_sinh(7 + 8 * harmonics, 4.1, 1.0)
        whole = functools.partial(_integrate_half_turn, hurst, topothesy, *rule)
        return map_rows(whole, lags.reshape(-1, 2), _NODES_AT_ONCE // len(rule[0])).reshape(lags.shape[:-1])
    rule = tanh_sinh(6 + 7 * harmonics, 2.5) if single else tanh_sinh(10 + 11 * harmonics, 3.0)
    nodes, weights = map(as_float, rule)

    def integrate(lags: jax.Array) -> jax.Array:
        length, cusp = _length_and_cusp(lags)
        middle, half = pieces
        # A lag along a cone's axis is a tie here. XLA works this out in several places, and they must all break it
        # alike, which the fused multiply-add in `wrap_angle` does not promise.
        centre = middle - cusp - math.pi * jnp.round((middle - cusp) / math.pi)
        split = jnp.clip(-centre, -half, half)
        reach = jnp.stack([-half - split, half - split], axis=-1)[..., None]  # (lag, piece, side, 1)
        step = reach * nodes
        from_cusp = jnp.abs((centre + split)[..., None, None] + step)
        middle = jnp.asarray(middle)[..., None, None]
        theta = middle if stepped else middle + split[..., None, None] + step
        h, c = hurst.evaluate(theta), topothesy.evaluate(theta)
        projection = length[..., None, None] * small_sin(jnp.minimum(from_cusp, math.pi - from_cusp))
        sides = matmul(gamma_factor(h) * c * safe.power(projection, 2 * h), weights) * reach[..., 0]
        return (sides[..., 1] - sides[..., 0]).sum(-1) / 2

    chunk = _NODES_AT_ONCE // (2 * len(nodes) * len(pieces[0]))
    return map_rows(integrate, lags.reshape(-1, 2), chunk).reshape(lags.shape[:-1])


def _length_and_cusp(lags: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of lags ``(n, 2)``, each ``(n, 1)``. The cusp is the angle at which ``x·u`` is 0."""
    size = jnp.abs(lags).max(axis=1, keepdims=True)
    direction = jnp.where(size == 0, 1, lags / jnp.where(size == 0, 1, size))
    length = size * safe.norm(direction)[:, None]
    direction = jnp.where(direction[:, 1:] < 0, -direction, direction)
    return length, jnp.arctan2(-direction[:, :1], direction[:, 1:])


def _integrate_half_turn(
    hurst: AngleFunction, topothesy: AngleFunction, nodes: np.ndarray, weights: np.ndarray, lags: jax.Array
) -> jax.Array:
    """From the cusp round to itself, for functions with no knots. One rule then serves both sides."""
    length, cusp = _length_and_cusp(lags)
    from_cusp = math.pi * np.where(nodes < 0.5, nodes, -nodes[::-1])
    theta = cusp + as_float(from_cusp)
    h, c = hurst.evaluate(theta), topothesy.evaluate(theta)
    sines = np.abs(np.sin(from_cusp))
    if lags.dtype == np.float32:
        powers = safe.power(length * as_float(sines), 2 * h)
    else:  # a logarithm at every node would be most of the cost
        logs = jnp.log(jnp.where(length == 0, 1, length)) + np.log(sines)
        powers = jnp.where(length == 0, 0, jnp.exp(2 * h * logs))
    return matmul(gamma_factor(h) * c * powers, as_float(weights * math.pi / 2))


def split_cells(jumps: Array, centres: Array, halves: Numbers, nearest: bool = False) -> Pieces:
    """Cut each cell ``centres ± halves`` at the jumps inside it.

    Gives the parts' middles and their shares of the cell, on a new first axis; both are continuous in the
    jumps. With ``nearest``, only the jump nearest to a cell's centre cuts it, which is cheaper.
    """
    if len(jumps) == 0:
        return centres[None], jnp.ones((1,) * (centres.ndim + 1))
    if nearest:
        offset = wrap_angle(jumps[0] - centres)
        for jump in jumps[1:]:
            other = wrap_angle(jump - centres)
            offset = jnp.where(jnp.abs(other) < jnp.abs(offset), other, offset)
        cut = jnp.clip(offset / halves, -1, 1)
        side = jnp.asarray([-1.0, 1.0]).reshape(2, *(1,) * centres.ndim)
        return centres + halves * (side + cut) / 2, (1 - side * cut) / 2
    offsets = jnp.sort(wrap_angle(jnp.reshape(jumps, (-1, *(1,) * centres.ndim)) - centres), axis=0)
    end = jnp.ones((1, *centres.shape))
    cuts = jnp.concatenate([-end, jnp.clip(offsets / halves, -1, 1), end])
    return centres + halves * (cuts[1:] + cuts[:-1]) / 2, (cuts[1:] - cuts[:-1]) / 2


def support(topothesy: AngleFunction) -> tuple[tuple[float, float], ...] | None:
    """The arcs ``(start, end)`` on which c is not zero, or ``None`` for the whole half turn. It runs on the host."""
    knots = wrap_angle(topothesy.knots())
    even = np.linspace(-math.pi / 2, math.pi / 2, 1 if topothesy.is_piecewise_constant else 2048, endpoint=False)
    starts = np.unique(np.concatenate([knots, even]))
    lengths = np.diff(starts, append=starts[0] + math.pi)
    starts, lengths = starts[lengths > 1e-9], lengths[lengths > 1e-9]
    with eagerly():
        values = topothesy.evaluate(starts[:, None] + lengths[:, None] * np.array([0.001, 0.5, 0.999]))
    positive = np.asarray((np.asarray(values) > 0).any(axis=1))
    if positive.all() or not positive.any():
        return None
    first = np.argmin(positive)
    starts = np.roll(starts, -first)
    lengths = np.roll(lengths, -first)
    positive = np.roll(positive, -first)
    changes = np.flatnonzero(np.diff(positive, append=False)).reshape(-1, 2) + 1
    return tuple(sorted((float(starts[a]), float(starts[a] + lengths[a:b].sum())) for a, b in changes))
