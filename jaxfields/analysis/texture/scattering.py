"""Measuring a texture's statistics on data of any shape, with holes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.analysis.data import Data, DataLike, Spacing, as_data, check_not_planar, host_data
from jaxfields.models.textures.texture import Scattering
from jaxfields.numerics.arrays import as_float
from jaxfields.numerics.checks import as_count, check_size
from jaxfields.numerics.fourier import fast_even_size
from jaxfields.numerics.notices import Refusal
from jaxfields.numerics.programs import control
from jaxfields.numerics.programs.compiling import JittedFunction
from jaxfields.numerics.scattering.covariances import frequencies, scattering, wavelets
from jaxfields.numerics.scattering.increments import DIRECTIONS, increment_statistics, octave_stencil
from jaxfields.numerics.tracing import eagerly, is_concrete

MAX_POINTS = 2**24  # measuring holds some forty arrays of the data's size
_MOST_OCTAVES = {1: 8, 2: 6}  # each adds to the time to compile; longer waves come from the Gaussian model
_LEAST_STENCILS = 16  # at each lag and direction
_FILL_STEPS = 48


def scattering_covariances(
    data: DataLike | Data, spacing: Spacing | None = None, *, octaves: int | None = None
) -> Scattering:
    """The statistics of the texture of a profile ``(n,)`` or an image ``(n, m)``, with NaN for holes.

    With ``W`` a wavelet band and ``W'`` a coarser one, they are ``E|W x|²``, ``E|W x|``, ``Cov(W' x, W' |W x|)`` and
    ``Cov(W' |W₁ x|, W' |W₂ x|)``, and the sizes and histograms of second differences. They ignore a level and a tilt,
    and are differentiable in the data. By default there are as many ``octaves`` as fit, from wavelengths of 4 steps
    to a quarter of the shortest side. The cost grows as the FFT's.

    >>> noise = np.random.default_rng(0).normal(size=64)
    >>> scattering_covariances(noise, octaves=1).band_levels.shape
    (1, 1)
    """
    checked: Data = host_data(data, spacing) if is_concrete(data) else as_data(data, spacing)
    if checked.values.shape != checked.shape or len(checked.shape) > 2:
        raise ValueError(f"a texture is that of one profile or image; got shape {checked.values.shape}")
    check_size("the size of data", checked.values.size, MAX_POINTS, "crop them")
    check_not_planar("data", checked)
    most = _octaves(checked.values)
    if octaves is not None and as_count("octaves", octaves) > most:
        raise ValueError(f"octaves must be at most {most} for these data; got {octaves}")
    octaves = octaves or most
    # The margin is one more hole, across which opposite edges are joined.
    torus = tuple(fast_even_size(size + 2 ** (octaves + 1)) for size in checked.shape)
    if is_concrete(data):
        with eagerly():
            found = jax.device_get(_measure(as_float(checked.values), torus, wavelets(torus, octaves)))
    else:
        found = _measure(as_float(checked.values), torus, wavelets(torus, octaves))
    log_gain = np.log(checked.gain) if is_concrete(data) else jnp.log(checked.gain)
    bands, covariances, levels, shapes = found
    return Scattering(bands + log_gain, covariances, levels + log_gain, shapes, checked.spacing)


def _octaves(values: np.ndarray | jax.Array) -> int:
    most = min((min(values.shape) // 8).bit_length() - 1, _MOST_OCTAVES[values.ndim])
    if most < 1:
        raise Refusal("too-small", f"data are too small for a texture: each side needs 16 points; got {values.shape}")
    if not isinstance(values, np.ndarray):
        return most
    known = ~np.isnan(values)
    for octave in range(most + 1):
        counts = [np.all(octave_stencil(known, octave, way), axis=0).sum() for way in DIRECTIONS[values.ndim]]
        if min(counts) < min(_LEAST_STENCILS, values.size // 4):
            if octave < 2:
                raise Refusal("mostly-holes", "data are mostly holes: too few known points have known neighbours")
            return octave - 1
    return most


@functools.partial(JittedFunction, static=(1,))
def _measure(
    values: jax.Array, torus: tuple[int, ...], filters: list[jax.Array]
) -> tuple[jax.Array, tuple[jax.Array, ...], jax.Array, jax.Array]:
    known = as_float(~jnp.isnan(values))
    values = _levelled(jnp.where(known > 0, values, 0), known)
    margins = [(0, whole - size) for whole, size in zip(torus, values.shape, strict=True)]
    inside = jnp.pad(known, margins)
    spectrum = jnp.fft.rfftn(_filled(jnp.pad(values, margins), inside), norm="forward")
    return *scattering(spectrum, torus, filters, inside), *increment_statistics(values, len(filters), known)


def _levelled(values: jax.Array, known: jax.Array) -> jax.Array:
    """Less the least-squares plane, and 0 in the holes."""
    ramps = jnp.meshgrid(*(jnp.linspace(-1, 1, size) for size in values.shape), indexing="ij")
    basis = jnp.stack([known, *(known * ramp for ramp in ramps)]).reshape(-1, values.size)
    product = functools.partial(jnp.matmul, precision="highest")
    plane = jnp.linalg.solve(product(basis, basis.T), product(basis, values.ravel()))
    return values - product(plane, basis).reshape(values.shape)


def _filled(values: jax.Array, known: jax.Array) -> jax.Array:
    """Holes filled from coarse to fine. The filter is flat at 0, so the fill carries on the slope at a hole's edge."""
    squares = sum(along**2 for along in frequencies(values.shape))

    def smooth(filled: jax.Array, width: jax.Array) -> tuple[jax.Array, None]:
        blurred = jnp.fft.irfftn(jnp.fft.rfftn(filled) * jnp.exp(-((width**2 * squares) ** 2)), values.shape)
        return jnp.where(known > 0, values, blurred), None

    return control.scan(smooth, values, as_float(np.geomspace(min(values.shape) / 8, 0.5, _FILL_STEPS)))[0]
