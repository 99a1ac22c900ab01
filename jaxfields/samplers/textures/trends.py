"""The tilt and the longest waves of a draw, which hold most of a fractal's variance."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.arrays import Array, as_float
from jaxfields.numerics.programs import control

# How fast the short waves follow the long ones, in logs. With 0, weak long waves would swell without limit.
_FOLLOWING = 0.03
_LEAST_SHARE = 1e-4  # of the variance, that a tilt leaves to the rest
_MOST_MODES = 64  # along an axis; it bounds the table for a draw that is far longer than its data


def _ramps(shape: tuple[int, ...]) -> list[jax.Array]:
    """Along each axis, a line of mean 0 that rises by 1."""
    return jnp.meshgrid(*[(jnp.arange(n) - (n - 1) / 2) / max(n - 1, 1) for n in shape], indexing="ij", sparse=True)


def plane(rises: Array, shape: tuple[int, ...]) -> jax.Array:
    return sum((rises[axis] * ramp for axis, ramp in enumerate(_ramps(shape))), jnp.zeros(shape))


def rises_of(values: jax.Array) -> jax.Array:
    """Those of the least-squares plane."""
    ramps = _ramps(values.shape)
    return jnp.stack([(values * ramp).mean() / (ramp**2).mean() if ramp.size > 1 else 0.0 for ramp in ramps])


def _modes(size: int, cycles: float, periodic: bool) -> np.ndarray:
    """An orthonormal basis ``(size, modes)`` of the waves with up to so many cycles along an axis, and at least 1."""
    place, cycles = (np.arange(size)[:, None] + 0.5) / size, min(max(cycles, 1), _MOST_MODES / 2)
    if periodic:
        phases = 2 * np.pi * place * np.arange(1, round(cycles) + 1)
        waves = [np.cos(phases), np.sin(phases)]
    else:
        waves = [place, place**2, np.cos(np.pi * place * np.arange(3, round(2 * cycles) + 1))]
    return np.linalg.qr(np.hstack([np.ones_like(place), *waves])[:, :size])[0]


def long_waves(shape: tuple[int, ...], cycles: list[float], periodic: bool) -> list[jax.Array]:
    """For each axis, a basis of the waves of up to so many cycles."""
    return [as_float(_modes(size, most, periodic)) for size, most in zip(shape, cycles, strict=True)]


def with_variance(values: jax.Array, variance: jax.Array, bases: list[jax.Array]) -> jax.Array:
    """Centred ``values``, brought to a variance mostly by scaling their `long_waves`."""
    long = values
    for basis in [*bases, *(basis.T for basis in bases)]:
        long = jnp.tensordot(long, basis, (0, 0), precision="highest")
    short, rates = values - long, jnp.array([1, _FOLLOWING])
    logs = jnp.log(jnp.stack([(long**2).mean(), (short**2).mean()]) / jnp.maximum(variance, _LEAST_SHARE) + 1e-30)

    def newton(gain: jax.Array, _: None) -> tuple[jax.Array, None]:
        terms = logs + 2 * rates * gain
        return gain - jax.nn.logsumexp(terms) / (2 * (rates * jax.nn.softmax(terms)).sum()), None

    gain = control.scan(newton, jnp.zeros((), logs.dtype), length=6)[0]  # the function is nearly two straight lines
    gain = jnp.clip(gain, -math.log(1e3), math.log(1e3))
    return jnp.exp(gain) * long + jnp.exp(_FOLLOWING * gain) * short
