"""The Riesz (monogenic) wavelet transform, on an isotropic tight frame with one band to the octave."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.analysis.data import Data
from jaxfields.analysis.images import Layout, as_image, periodic_spectrum
from jaxfields.numerics.arrays import AnyArray, as_float, is_concrete
from jaxfields.numerics.checks import Bounds, as_count, as_parameter
from jaxfields.numerics.special import small_sin

FINEST = 4  # pixels: the band of this wavelength ends at the Nyquist frequency


class RieszTransform(NamedTuple):
    """Undecimated coefficients. The squares of ``highpass``, ``bands`` and ``lowpass`` sum to the image's."""

    wavelengths: jax.Array  # (scales,), of the bands' centres, in the units of the spacing
    bands: jax.Array  # (scales, rows, columns): the isotropic wavelet's coefficients
    riesz: jax.Array  # (scales, rows, columns, 2): their Riesz transform, along axes 0 and 1
    weights: jax.Array  # (scales, rows, columns): 1 far from edges and holes, falling to 0 at them
    highpass: jax.Array  # (rows, columns)
    lowpass: jax.Array  # (rows, columns)


def riesz_transform(
    image: Any, *, spacing: Any = None, count: int | None = None, periodic: bool = False
) -> RieszTransform:
    """The monogenic wavelet coefficients of an image, at wavelengths of 4, 8, 16, … pixels.

    Band j has the profile ``φ(ξ) = cos(π/2 · log₂(‖ξ‖ / ξ_j))`` within an octave of its centre ξ_j, and its
    Riesz transform is ``−i ξ / ‖ξ‖ · φ(ξ)``. What is transformed is the image less its mean, with its holes
    filled and, unless it is ``periodic``, less the smooth part that carries its tilt and its edges' mismatch.
    ``count`` is how many bands to take; by default, up to half the shorter side.

    >>> stripes = np.cos(2 * np.pi * np.arange(64) / 8)[:, None] * np.ones(64)
    >>> transform = riesz_transform(stripes, periodic=True)
    >>> print(transform.wavelengths, f"{transform.riesz[1, 2, 0, 0]:.2f}")
    [ 4.  8. 16. 32.] 1.00
    """
    data = as_image(image, spacing)
    pixel = max(data.spacing)
    wavelengths = octaves(data, FINEST)
    if count is not None:
        most = int(math.log2(max(_extents(data)) / FINEST)) + 1
        if as_count("count", count) > most:
            raise ValueError(f"count must be at most {most} for an image of shape {data.shape}; got {count}")
        wavelengths = FINEST * 2.0 ** np.arange(count)
    bands, riesz, weights, high, low = _transform(data.values, wavelengths, Layout.of(data, periodic))
    gain = as_float(data.gain)
    return RieszTransform(as_float(pixel * wavelengths), gain * bands, gain * riesz, weights, gain * high, gain * low)


def _extents(data: Data) -> np.ndarray:
    return np.multiply(data.shape, data.spacing) / max(data.spacing)


def octaves(data: Data, first: float, most: int = 32) -> np.ndarray:
    """Wavelengths in pixels from ``first`` to half the shorter side. Small images start finer."""
    last = max(1, int(math.log2(min(_extents(data)) / 2 / FINEST + 1e-9)))
    first_octave = min(int(math.log2(first / FINEST)), last - 1)
    return FINEST * 2.0 ** np.arange(first_octave, last + 1)[:most]


def as_wavelengths(wavelengths: Any, data: Data, default: np.ndarray) -> np.ndarray:
    """A user's wavelengths, in pixels."""
    if wavelengths is None:
        return default
    if not is_concrete(wavelengths):
        raise TypeError("wavelengths fix the structure of the computation, so they cannot be traced")
    values = np.atleast_1d(as_parameter("wavelengths", wavelengths, ndim=None))
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"wavelengths must be a number or a list of numbers; got shape {values.shape}")
    pixel = max(data.spacing)
    allowed = Bounds(FINEST * pixel * (1 - 1e-6), max(_extents(data)) * pixel, True, True)
    allowed.check("wavelengths, in the units of spacing,", values)
    return np.unique(values) / pixel


class Frame:
    """The filters of one image, for use inside a traced function. Lengths are in pixels."""

    def __init__(self, values: jax.Array, layout: Layout) -> None:
        self.shape, self.layout = values.shape, layout
        self.known = as_float(~jnp.isnan(values))
        self.spectrum = periodic_spectrum(values, layout)
        self.holes = jnp.fft.rfft2(1 - self.known)
        self.cycles = (
            as_float(np.fft.fftfreq(self.shape[0], layout.steps[0]))[:, None],
            as_float(np.fft.rfftfreq(self.shape[1], layout.steps[1]))[None],
        )
        self.radius = jnp.maximum(jnp.sqrt(self.cycles[0] ** 2 + self.cycles[1] ** 2), 1e-12)

    def profile(self, wavelength: AnyArray, low: float = -1, high: float = 1) -> jax.Array:
        """The band's filter. With ``low = 0`` it stays 1 below the centre, and with ``high = 0`` above it."""
        octave = jnp.clip(jnp.log2(self.radius * wavelength), low, high)
        return small_sin(math.pi / 2 * (1 - jnp.abs(octave)))

    def filtered(self, response: jax.Array) -> jax.Array:
        return jnp.fft.irfft2(self.spectrum * response, self.shape)

    def riesz(self, wavelength: AnyArray) -> tuple[jax.Array, jax.Array]:
        response = self.profile(wavelength) / self.radius
        return self.filtered(-1j * (self.cycles[0] * response)), self.filtered(-1j * (self.cycles[1] * response))

    def weights(self, wavelength: AnyArray) -> jax.Array:
        """How far each coefficient can be trusted: they feel holes and edges for about a wavelength."""
        weights = self.known
        if self.layout.holes:
            blur = jnp.exp(-2 * (math.pi * self.radius * wavelength / 2) ** 2)
            weights = weights * jnp.clip(1 - jnp.fft.irfft2(self.holes * blur, self.shape), 0, 1) ** 4
        if self.layout.periodic:
            return weights
        for axis, (size, step) in enumerate(zip(self.shape, self.layout.steps, strict=True)):
            to_edge = as_float(step * (np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5))
            weights = weights * jnp.expand_dims(jnp.minimum(to_edge / wavelength, 1) ** 2, 1 - axis)
        return weights

    def products(self, wavelength: AnyArray) -> jax.Array:
        """``(4, rows, columns)``: the weights, then |z|², Re z² and Im z² for the Riesz vector z = r₀ + i·r₁.

        They are the structure tensor's trace, and the rest of it.
        """
        r0, r1 = self.riesz(wavelength)
        return jnp.stack([self.weights(wavelength), r0**2 + r1**2, r0**2 - r1**2, 2 * r0 * r1])


@functools.partial(jax.jit, static_argnums=2)
def _transform(values: jax.Array, wavelengths: jax.Array, layout: Layout) -> Any:
    frame = Frame(values, layout)

    def band(wavelength: jax.Array) -> tuple[jax.Array, ...]:
        riesz = jnp.stack(frame.riesz(wavelength), axis=-1)
        return frame.filtered(frame.profile(wavelength)), riesz, frame.weights(wavelength)

    residuals = frame.profile(wavelengths[0] / 2, high=0), frame.profile(2 * wavelengths[-1], low=0)
    return *jax.lax.map(band, wavelengths), *map(frame.filtered, residuals)
