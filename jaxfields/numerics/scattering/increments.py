"""The sizes and the histograms of second differences, which see the finest scales, and need no filling of holes.

Any change here to what is measured needs a new version of `Scattering`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.differences import stencil

DIRECTIONS = {1: ((1,),), 2: ((1, 0), (0, 1), (1, 1), (1, -1))}
SHAPED = 4  # the histogram is kept at lags of 1, 2, 4 and 8 steps; longer increments are too few
FEATURES = 6
_STRIDE = 2  # between the starts of longer increments, whose neighbours are nearly equal


def octave_stencil(values: np.ndarray, octave: int, direction: tuple[int, ...]) -> list[np.ndarray]:
    """Views of the three points of each second difference over ``2^octave`` steps that `increment_statistics` uses."""
    return stencil(values, 2**octave * np.array(direction), stride=1 if octave < SHAPED else _STRIDE)


def _features(unit: jax.Array) -> list[jax.Array]:
    """Smooth functions whose means fix a histogram's peak, its shoulders and its tails, and the skew of each."""
    narrow, wide = unit**2 + 0.3**2, unit**2 + 2.0**2
    peak, tails = jax.lax.rsqrt(narrow), jax.lax.rsqrt(wide)
    return [narrow * peak, 0.3 * peak, unit * peak, 3 * wide * tails, 3 * unit * tails, unit * wide * tails / 3]


def increment_statistics(
    values: jax.Array, octaves: int, known: jax.Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """At lags of 1, 2, ..., 2^octaves steps, the log rms ``(lags, directions)``; and at the first few, the means
    ``(lags, directions, FEATURES)`` of functions of the standardised differences. ``known`` is 1, or 0 in holes."""
    known = jnp.ones_like(values) if known is None else known
    steps = 2 ** np.arange(octaves + 1)
    levels, shapes = _at_lags(values, known, steps[:SHAPED], shaped=True)
    if len(steps) > SHAPED:
        sparse = (slice(None, None, _STRIDE),) * values.ndim
        longer, _ = _at_lags(values[sparse], known[sparse], steps[SHAPED:] // _STRIDE, shaped=False)
        levels = jnp.concatenate([levels, longer])
    count = len(DIRECTIONS[values.ndim])
    return levels.reshape(-1, count), shapes.reshape(-1, count, FEATURES)


def _at_lags(values: jax.Array, known: jax.Array, steps: np.ndarray, shaped: bool) -> tuple[jax.Array, jax.Array]:
    """One loop over all the lags, since the code for each would take seconds to compile."""
    reach = int(steps[-1])
    padded, inside = jnp.pad(values, reach), jnp.pad(known, reach)
    window = functools.partial(jax.lax.dynamic_slice, slice_sizes=values.shape, allow_negative_indices=False)

    def at(lag: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = (window(padded, reach + lag) - values) - (values - window(padded, reach - lag))
        counted = window(inside, reach + lag) * known * window(inside, reach - lag)
        count = counted.sum()
        power = (counted * found**2).sum() / count + 1e-16  # perfect stripes have none along them
        features = _features(found * jax.lax.rsqrt(power)) if shaped else []
        return jnp.log(power) / 2, jnp.array([(counted * feature).sum() for feature in features]) / count

    lags = (steps[:, None, None] * np.array(DIRECTIONS[values.ndim])).reshape(-1, values.ndim)
    return jax.lax.map(jax.checkpoint(at), lags.astype(np.int32))
