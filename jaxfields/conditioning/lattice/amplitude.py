"""Letting the field's power vary from place to place, as it does between steep and gentle ground.

Round each point the power is the model's times an unknown gain. The gains' distribution over the image is estimated
from the data, and each point then gets its own posterior over them: a Gaussian scale mixture (Portilla, Strela,
Wainwright and Simoncelli, 2003). For data of even amplitude that distribution shrinks to one gain, and nothing changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.conditioning.lattice.instrument import Instrument, spectral_mean
from jaxfields.conditioning.lattice.torus import Gaps, convolve, without_mean
from jaxfields.numerics.arrays import as_float
from jaxfields.numerics.programs import control

Sums = tuple[jax.Array, jax.Array, jax.Array, jax.Array]
_LOG_GAINS = np.log(2) * np.linspace(-6, 6, 11)
_WINDOW = {1: 16.0, 2: 4.0, 3: 2.0}  # steps: the width of its core. Its tail reaches into the holes
_POINTS_IN_WINDOW = 36.0  # fewer than it covers, since the amplitude varies within it
_ROUNDS = 24
_MOST_JUDGED = 2**14  # points, from which the gains' distribution is estimated
_EVEN, _UNEVEN = 0.3, 0.45  # standard deviations of the log gain. A Gaussian field's stays under the first


class Adapted(NamedTuple):
    mean: jax.Array
    variance: jax.Array


def repeated(values: jax.Array, zoom: int) -> jax.Array:
    """Each value, over its cell of a finer grid."""
    for axis in range(values.ndim):
        values = jnp.repeat(values, zoom, axis)
    return values


def adapt(instrument: Instrument, gaps: Gaps, filled: jax.Array, even: Adapted) -> Adapted:
    """From the image with its gaps filled, and the posterior for an even amplitude."""
    zoom, log_likelihood = instrument.zoom, _local_log_likelihood(instrument, gaps, filled)
    stride = max(round((np.prod(gaps.shape) / _MOST_JUDGED) ** (1 / filled.ndim)), 1)
    judged = (slice(None, None, stride),) * filled.ndim
    log_gains = as_float(_LOG_GAINS)
    some = control.scan(lambda _, log_gain: (None, log_likelihood(jnp.exp(log_gain))[judged].ravel()), None, log_gains)[
        1
    ]
    prior = _distribution(some, gaps.cropped(gaps.known)[judged].ravel())
    centre = prior @ log_gains
    share = jnp.clip((jnp.sqrt(prior @ (log_gains - centre) ** 2 + 1e-12) - _EVEN) / (_UNEVEN - _EVEN), 0, 1)
    owed_to_gaps = jnp.maximum(1 - instrument.error_variance() / jnp.maximum(even.variance, 1e-30), 0)

    def add(sums: Sums, level: tuple[jax.Array, jax.Array]) -> tuple[Sums, None]:
        (top, total, first, second), gain = sums, jnp.exp(level[0])
        logs = repeated(log_likelihood(gain), zoom) + jnp.log(level[1] + 1e-6)
        shift = gaps.cropped(instrument.estimate(filled, gain), zoom) - even.mean
        factor = (
            owed_to_gaps * gain + (1 - owed_to_gaps) * instrument.error_variance(gain) / instrument.error_variance()
        )
        higher = jnp.maximum(top, logs)  # a running softmax, so that one level is held at a time
        old, new = jnp.exp(top - higher), jnp.exp(logs - higher)
        square = factor * even.variance + shift**2
        return (higher, old * total + new, old * first + new * shift, old * second + new * square), None

    zero = jnp.zeros_like(even.mean)
    _, total, first, second = control.scan(add, (zero - 1e30, zero, zero, zero), (log_gains, prior))[0]
    shift = first / total
    variance = jnp.maximum(second / total - shift**2, 0)
    return Adapted(even.mean + share * shift, even.variance + share * (variance - even.variance))


def _local_log_likelihood(instrument: Instrument, gaps: Gaps, filled: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """Of a gain, round each point of the grid."""
    axes = [
        jnp.minimum(jnp.arange(size), size - jnp.arange(size)) * ratio
        for size, ratio in zip(gaps.torus, gaps.ratios, strict=True)
    ]
    squares = sum(along**2 for along in jnp.meshgrid(*axes, indexing="ij", sparse=True))
    width = _WINDOW[filled.ndim] * np.prod(gaps.ratios) ** (1 / filled.ndim)
    window = (1 + squares / width**2) ** -(filled.ndim / 2 + 1)
    response = jnp.fft.rfftn(window / window.sum()).real
    # The floors keep the FFT's rounding from deciding anything deep in a hole.
    counts = convolve(response, as_float(gaps.known)) + 1e-4
    near = gaps.depth < 9 * max(gaps.ratios) ** 2

    def log_likelihood(gain: jax.Array) -> jax.Array:
        covariance = instrument.covariance(gain)
        energy = jnp.where(near, convolve(without_mean(covariance**-0.5), filled), 0) ** 2
        local = (convolve(response, energy) + 1e-4 * energy.sum() / gaps.known.sum()) / counts
        # Far from the data the window says less of the place itself.
        points = _POINTS_IN_WINDOW / (1 + gaps.depth / (2 * width) ** 2)
        return gaps.cropped(-points / 2 * (local + spectral_mean(jnp.log(covariance))))

    return log_likelihood


def _distribution(log_likelihoods: jax.Array, used: jax.Array) -> jax.Array:
    """The gains' probabilities that make the points ``(gains, points)`` most likely, by expectation–maximisation."""

    def step(prior: jax.Array, _: None) -> tuple[jax.Array, None]:
        posterior = jax.nn.softmax(log_likelihoods + jnp.log(prior + 1e-12)[:, None], axis=0)
        return jnp.where(used[None], posterior, 0).sum(1) / jnp.maximum(used.sum(), 1), None

    return control.scan(step, jax.nn.softmax(as_float(-(_LOG_GAINS**2) / 2)), length=_ROUNDS)[0]
