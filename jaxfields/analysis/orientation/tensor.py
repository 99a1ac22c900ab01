"""Orientation and coherency from the structure tensor of Riesz wavelet coefficients (Polisano and others)."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.analysis.blocks import product
from jaxfields.analysis.data import DataLike, Spacing
from jaxfields.analysis.images import Layout, as_image, local_means, window_in_pixels
from jaxfields.analysis.orientation.riesz import Frame, as_wavelengths, octaves
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, ArrayLike, namespace, to_device
from jaxfields.numerics.programs import control
from jaxfields.numerics.programs.compiling import jit


class Orientation(NamedTuple):
    """What `estimate_orientation` found."""

    angle: jax.Array  # of the dominant frequencies, in [−π/2, π/2]; stripes run across it
    coherency: jax.Array  # (λ₁ − λ₂) / (λ₁ + λ₂): 0 if isotropic, 1 for perfect stripes
    hurst: jax.Array  # half the slope of log energy against log wavelength; NaN with one wavelength
    wavelengths: jax.Array  # (scales,)
    tensors: jax.Array  # (scales, 2, 2): the covariance of the Riesz coefficients in each band


class LocalOrientation(NamedTuple):
    """Maps of the image's shape, NaN where it is missing."""

    angle: jax.Array
    coherency: jax.Array


def estimate_orientation(
    image: DataLike, *, spacing: Spacing | None = None, wavelengths: ArrayLike | None = None, periodic: bool = False
) -> Orientation:
    """The dominant direction of frequency of an image, its coherency, and the Hurst index across scales.

    The structure tensor of a self-similar field is the same at every scale, times ``wavelength^2H``. So each
    band's tensor is divided by its trace, and they are averaged by how precise each is.

    Args:
        image: ``(rows, columns)``, with NaN or a mask where data are missing. A tilt does no harm.
        spacing: the pixel's size, or one for each axis. The angle is in physical space.
        wavelengths: the bands' centres, in the units of ``spacing``. By default they double from 8 pixels to
            half the shorter side.
        periodic: whether opposite edges join.

    >>> import numpy as np
    >>> i, j = np.mgrid[:64, :64]
    >>> found = estimate_orientation(np.sin(0.5 * (i * np.cos(0.3) + j * np.sin(0.3))))
    >>> print(f"{found.angle:.2f} {found.coherency:.1f}")
    0.30 1.0
    """
    data = as_image(image, spacing)
    pixels = as_wavelengths(wavelengths, data, octaves(data, 8))
    layout = Layout.of(data, periodic)
    if not isinstance(data.values, np.ndarray):
        return _traced(data.values, pixels, data.gain, max(data.spacing), layout)
    totals = np.array(list(map(Frame(data.values, layout).totals, pixels.tolist())), np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):  # what a band cannot tell is NaN, as on the device
        return Orientation(*map(to_device, _combined(totals.T, pixels, data.gain, max(data.spacing))))


def local_orientation(
    image: DataLike,
    *,
    spacing: Spacing | None = None,
    window: float | None = None,
    wavelengths: ArrayLike | None = None,
    periodic: bool = False,
) -> LocalOrientation:
    """Maps of the angle and the coherency, from the structure tensor in a Gaussian window.

    ``window`` is the standard deviation, in the units of ``spacing``: 12 pixels by default. The default
    ``wavelengths`` are 8 and 16 pixels. The other arguments are those of `estimate_orientation`.

    >>> import numpy as np
    >>> i, j = np.mgrid[:64, :64]
    >>> rings = local_orientation(np.sin(0.7 * np.hypot(i, j)))
    >>> print(f"{np.degrees(rings.angle[32, 32]):.0f}")
    45
    """
    data = as_image(image, spacing)
    pixels = as_wavelengths(wavelengths, data, octaves(data, 8, most=2))
    maps = _local(data.values, pixels, window_in_pixels(window, data, 12), Layout.of(data, periodic))
    return LocalOrientation(*map(data.as_given, maps))


def unaliased(wavelengths: Array, coherency: Array) -> Array:
    """How far to trust each band's coherency, given a first estimate of it. Wavelengths are in pixels.

    Sampling folds a rough field's highest frequencies into the finest bands, as nearly white noise. That hardly
    turns the angle, but it lowers the coherency. A high coherency loses most, and needs the fewest coefficients.
    """
    return 1 / (1 + ((8 + 18 * coherency**2) / wavelengths) ** 8)


def _modulus(cos: Array, sin: Array) -> Array:
    return np.hypot(cos, sin) if namespace(cos) is np else safe.sqrt(cos**2 + sin**2)


@functools.partial(jit, static_argnums=4)
def _traced(values: jax.Array, wavelengths: jax.Array, gain: jax.Array, pixel: float, layout: Layout) -> Orientation:
    return _combined(jax.lax.map(Frame(values, layout).totals, wavelengths).T, wavelengths, gain, pixel)


def _combined(totals: Array, wavelengths: Array, gain: float | jax.Array, pixel: float) -> Orientation:
    """From `Frame.totals` of each band, as columns."""
    xp = namespace(totals)
    energy, cos, sin = means = totals[:3] / totals[3]
    finer = np.tri(len(energy), dtype=bool)
    # A band that a narrow spectrum leaves empty holds only leakage, so it must not count like the rest.
    leakage = 1e-2 * (finer * energy).max(1) + 1e-4 * energy.max()
    counts = totals[3] / wavelengths**2 * energy / (energy + leakage)
    whole, *moments = product(means / energy, counts)
    # A band that stands well above all coarser ones holds real stripes, however fine they are.
    coarser = xp.append((~finer * energy).max(1)[:-1], energy[-1])
    trust = xp.maximum(unaliased(wavelengths, _modulus(*moments) / whole), 1 / (1 + (4 * coarser / energy) ** 8))
    clean_whole, *clean = product(means / energy, counts * trust)
    # The variance of a band's angle goes as (1 − χ²) / χ² over its count, and its moments already carry one χ.
    coherencies = _modulus(cos, sin) / energy
    _, along, across = product(means / energy, counts * coherencies / (1.1 - coherencies**2))
    powers = xp.log(xp.stack([xp.full_like(energy, math.e), wavelengths / wavelengths[0], energy]))
    (n, x, y), (_, xx, xy) = product(powers[:2] * (counts * unaliased(wavelengths, xp.asarray(0.5)))[None], powers.T)
    return Orientation(
        angle=xp.arctan2(across, along) / 2,
        coherency=_modulus(*clean) / clean_whole,
        hurst=(n * xy - x * y) / (n * xx - x * x) / 2,
        wavelengths=wavelengths * xp.asarray(pixel, energy.dtype),
        tensors=xp.stack([energy + cos, sin, sin, energy - cos], axis=-1).reshape(-1, 2, 2) * gain**2 / 2,
    )


@functools.partial(jit, static_argnums=(2, 3))
def _local(values: jax.Array, wavelengths: jax.Array, window: tuple[float, ...], layout: Layout) -> LocalOrientation:
    frame = Frame(values, layout)

    def add(sums: jax.Array, wavelength: jax.Array) -> tuple[jax.Array, None]:
        products = frame.products(wavelength)
        # Coefficients get fewer as the square of the wavelength, and their energy grows as its power 2H ≈ 1.
        weights = products[:1] * (wavelengths[0] / wavelength) ** 3
        return sums + weights * products.at[0].set(1), None

    sums = control.scan(add, jnp.zeros((4, *values.shape)), wavelengths)[0]
    energy, cos, sin = local_means(sums[1:], sums[0], window, layout.periodic)
    maps = jnp.arctan2(sin, cos) / 2, _modulus(cos, sin) / energy
    return LocalOrientation(*(jnp.where(jnp.isnan(values), jnp.nan, found) for found in maps))
