"""The Riesz (monogenic) wavelet transform, on an isotropic tight frame with one band to the octave."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.analysis.data import Data, DataLike, Spacing
from jaxfields.analysis.images import Layout, as_image, half_spectrum, periodic_spectrum
from jaxfields.numerics.arrays import Array, ArrayLike, as_float, namespace
from jaxfields.numerics.checks import Bounds, as_count, as_parameter
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.special import small_sin
from jaxfields.numerics.tracing import is_concrete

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
    image: DataLike, *, spacing: Spacing | None = None, count: int | None = None, periodic: bool = False
) -> RieszTransform:
    """The monogenic wavelet coefficients of an image, at wavelengths of 4, 8, 16, … pixels.

    Band j has the profile ``φ(ξ) = cos(π/2 · log₂(‖ξ‖ / ξ_j))`` within an octave of its centre ξ_j, and its
    Riesz transform is ``−i ξ / ‖ξ‖ · φ(ξ)``. What is transformed is the image less its mean, with its holes
    filled and, unless it is ``periodic``, less the smooth part that carries its tilt and its edges' mismatch.
    ``count`` is how many bands to take; by default, up to half the shorter side. The profile is Portilla and
    Simoncelli's (2000), and the smooth part Moisan's (2011).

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
    bands, weights, high, low = map(data.as_given, (gain * bands, weights, gain * high, gain * low))
    riesz = jnp.moveaxis(data.as_given(gain * riesz), 1, -1)
    return RieszTransform(as_float(pixel * wavelengths), bands, riesz, weights, high, low)


def _extents(data: Data) -> np.ndarray:
    return np.multiply(data.shape, data.spacing) / max(data.spacing)


def octaves(data: Data, first: float, most: int = 32) -> np.ndarray:
    """Wavelengths in pixels from ``first`` to half the shorter side. Small images start finer."""
    last = max(1, int(math.log2(min(_extents(data)) / 2 / FINEST + 1e-9)))
    first_octave = min(int(math.log2(first / FINEST)), last - 1)
    return FINEST * 2.0 ** np.arange(first_octave, last + 1)[:most]


def as_wavelengths(wavelengths: ArrayLike | None, data: Data, default: np.ndarray) -> np.ndarray:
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


def _bump(ratio: Array, low: float = -1, high: float = 1) -> Array:
    """``cos(π/2 · log₂ ratio)``, held constant beyond the octaves ``low`` and ``high``."""
    xp = namespace(ratio)
    return (np.sin if xp is np else small_sin)(math.pi / 2 * (1 - abs(xp.clip(xp.log2(ratio), low, high))))


class Frame:
    """The filters of one image: in NumPy, or inside a traced function. Lengths are in pixels."""

    def __init__(self, values: np.ndarray | jax.Array, layout: Layout) -> None:
        self.xp = xp = namespace(values)
        self.shape, self.dtype, self.layout = values.shape, values.dtype, layout
        self.known = (~xp.isnan(values)).astype(self.dtype)
        self.spectrum = periodic_spectrum(values, layout)
        self.holes = half_spectrum(1 - self.known) if layout.holes else self.spectrum[:0]
        self.cycles = (
            xp.asarray(np.fft.fftfreq(self.shape[0], layout.steps[0]), self.dtype)[:, None],
            xp.asarray(np.fft.rfftfreq(self.shape[1], layout.steps[1]), self.dtype)[None],
        )
        self.radius = xp.maximum(xp.sqrt(self.cycles[0] ** 2 + self.cycles[1] ** 2), 1e-12)

    def _band(self, wavelength: float | jax.Array) -> tuple[slice, slice]:
        """The columns of the spectrum that reach up to the band's top. The host skips the rest, which hold zeros."""
        top = None if self.xp is jnp else math.ceil(2 / wavelength * self.shape[1] * self.layout.steps[1]) + 1
        return slice(None), slice(top)

    def _inverse(self, spectrum: Array) -> Array:
        if self.xp is jnp:
            return jnp.fft.irfft2(spectrum, self.shape)
        return scipy.fft.irfft(scipy.fft.ifft(spectrum, axis=0), self.shape[1], workers=-1)

    def profile(self, wavelength: float | jax.Array, low: float = -1, high: float = 1) -> Array:
        """The band's filter. With ``low = 0`` it stays 1 below the centre, and with ``high = 0`` above it."""
        return _bump((self.radius[self._band(wavelength)] if high else self.radius) * wavelength, low, high)

    def filtered(self, response: Array) -> Array:
        return self._inverse(self.spectrum[:, : response.shape[1]] * response)

    def riesz(self, wavelength: float | jax.Array) -> tuple[Array, Array]:
        band = self._band(wavelength)
        response = self.profile(wavelength) / self.radius[band]
        first, second = (self.filtered(-1j * (cycles[band] * response)) for cycles in self.cycles)
        return first, second

    def weights(self, wavelength: float | jax.Array) -> Array:
        """How far each coefficient can be trusted: they feel holes and edges for about a wavelength."""
        xp, weights, band = self.xp, self.known, self._band(wavelength)
        if self.layout.holes:
            # The floor keeps float32 from subnormal numbers, on which a CPU is very slow.
            blur = xp.exp(xp.maximum(-2 * (math.pi * self.radius[band] * wavelength / 2) ** 2, -40))
            weights = weights * xp.square(xp.square(xp.clip(1 - self._inverse(self.holes[band] * blur), 0, 1)))
        return weights if self.layout.periodic else weights * xp.outer(*self._fades(wavelength))

    def _fades(self, wavelength: float | jax.Array) -> list[Array]:
        """The factor on the weights that each axis's ends give."""
        fades = []
        for size, step in zip(self.shape, self.layout.steps, strict=True):
            to_edge = step * (np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5)
            fades.append(self.xp.minimum(self.xp.asarray(to_edge, self.dtype) / wavelength, 1) ** 2)
        return fades

    def totals(self, wavelength: float | jax.Array) -> Array:
        """The weighted sums of the last three `products`, and the sum of the weights."""
        coarse = self._coarse(float(wavelength)) if self.xp is np and not self.layout.holes else None
        weights, r0, r1 = coarse or (self.weights(wavelength), *self.riesz(wavelength))
        # NumPy's einsum needs no array for the products; by rows, float32 keeps its digits.
        first, second, cross = (
            (np.einsum("ij,ij,ij->i", weights, a, b) if self.xp is np else weights * a * b).sum()
            for a, b in ((r0, r0), (r1, r1), (r0, r1))
        )
        return self.xp.stack([first + second, first - second, 2 * cross, weights.sum()])

    def _coarse(self, wavelength: float) -> tuple[np.ndarray, ...] | None:
        """Weights and Riesz coefficients on a smaller grid that gives the same `totals`, if there is one.

        A band up to frequency K has squares up to 2K, which feel only the weights' frequencies up to 2K. The
        product of those goes up to 4K, so 4K + 1 samples sum it exactly.
        """
        tops = [math.ceil(2 / wavelength * n * step) for n, step in zip(self.shape, self.layout.steps, strict=True)]
        sizes = [scipy.fft.next_fast_len(4 * top + 1, real=True) for top in tops]
        if not np.less(sizes, self.shape).all():
            return None
        rows, columns = np.r_[: tops[0] + 1, -tops[0] : 0], slice(tops[1] + 1)
        band = (
            self.spectrum[rows, columns] * _bump(self.radius[rows, columns] * wavelength) / self.radius[rows, columns]
        )
        spectra = np.zeros((2, sizes[0], tops[1] + 1), band.dtype)
        spectra[:, rows] = band * self.cycles[0][rows], band * self.cycles[1][:, columns]
        r0, r1 = scipy.fft.irfft2(spectra * (-1j * math.prod(sizes) / math.prod(self.shape)), sizes)
        fades = [np.ones(size, self.dtype) for size in self.shape] if self.layout.periodic else self._fades(wavelength)
        down, across = (
            scipy.fft.irfft(scipy.fft.rfft(fade)[: 2 * top + 1], size)
            for fade, top, size in zip(fades, tops, sizes, strict=True)
        )
        return np.outer(down, across), r0, r1

    def products(self, wavelength: jax.Array) -> jax.Array:
        """``(4, rows, columns)``: the weights, then |z|², Re z² and Im z² for the Riesz vector z = r₀ + i·r₁.

        They are the structure tensor's trace, and the rest of it.
        """
        r0, r1 = self.riesz(wavelength)
        return jnp.stack([self.weights(wavelength), r0**2 + r1**2, r0**2 - r1**2, 2 * r0 * r1])


@functools.partial(jit, static_argnums=2)
def _transform(values: jax.Array, wavelengths: jax.Array, layout: Layout) -> tuple[Array, ...]:
    frame = Frame(values, layout)

    def band(wavelength: jax.Array) -> tuple[Array, ...]:
        riesz = jnp.stack(frame.riesz(wavelength))
        return frame.filtered(frame.profile(wavelength)), riesz, frame.weights(wavelength)

    residuals = frame.profile(wavelengths[0] / 2, high=0), frame.profile(2 * wavelengths[-1], low=0)
    return *jax.lax.map(band, wavelengths), *map(frame.filtered, residuals)
