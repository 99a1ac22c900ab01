"""A map of the local Hurst index, from how the power round each point grows with scale."""

import functools
import math
from collections.abc import Sequence
from typing import Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float

from jaxfields.analysis.data import DataLike, Spacing, as_data, check_not_planar
from jaxfields.analysis.defects.background import constant_background
from jaxfields.analysis.images import LEAST_SIDE, local_means, window_area, window_in_pixels
from jaxfields.analysis.stacks import warn_if_stack
from jaxfields.analysis.wavelengths import check_wavelengths
from jaxfields.numerics.arrays import Array, as_float, namespace, to_device
from jaxfields.numerics.checks import as_count
from jaxfields.numerics.differences import second_differences
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import is_concrete

_DIRECTIONS = {1: ((1,),), 2: ((1, 0), (0, 1), (1, 1), (1, -1))}
_DEFAULT_WINDOW = {1: 128, 2: 12}  # pixels: each leaves an error of about 0.05 in H
_WINDOW_PER_WAVE = {1: 8.0, 2: 0.75}  # of the longest wavelength, by default
Map = Float[jax.Array, "*shape"]


@overload
def local_hurst(
    data: DataLike,
    *,
    spacing: Spacing | None = ...,
    window: float | None = ...,
    lag: int = ...,
    wavelengths: Sequence[float] | None = ...,
    stderr: Literal[False] = ...,
) -> Map: ...
@overload
def local_hurst(
    data: DataLike,
    *,
    spacing: Spacing | None = ...,
    window: float | None = ...,
    lag: int = ...,
    wavelengths: Sequence[float] | None = ...,
    stderr: Literal[True],
) -> tuple[Map, Map]: ...
def local_hurst(
    data: DataLike,
    *,
    spacing: Spacing | None = None,
    window: float | None = None,
    lag: int = 1,
    wavelengths: Sequence[float] | None = None,
    stderr: bool = False,
) -> Map | tuple[Map, Map]:
    """The Hurst index round each point of a series or an image; NaN where the data are missing or constant.

    The mean square of ``X(x + h) − 2 X(x) + X(x − h)`` grows by ``4^H`` when h doubles. That holds at the pixel
    scale, where wavelet bands are aliased, along any direction of a self-similar field, and whatever the tilt.
    The map is ``½ log₂`` of that growth from ``lag`` to ``2·lag`` pixels, pooled over the axes and diagonals.
    It is not clipped to (0, 1): white noise gives 0 and a smooth surface 2.

    Args:
        data: ``(n,)`` or ``(rows, columns)``, with NaN or a mask where data are missing.
        spacing: the pixel's size, or one for each axis.
        window: the Gaussian window's standard deviation, in the units of ``spacing``. The default is 12 pixels
            for an image and 128 for a series, times ``lag``; or more, if the longest wavelength needs it.
        lag: raise it if the instrument blurs the data, or adds noise, at the pixel scale.
        wavelengths: ``(shortest, longest)``, in the units of ``spacing``. The map is then the local slope of the
            spectrum between them, which `analyze` gives for the whole with the same argument.
        stderr: also return a map of standard errors, which hold if the data are Gaussian within a window.

    >>> import numpy as np
    >>> walk = np.random.default_rng(0).normal(size=4000).cumsum()
    >>> print(f"{local_hurst(walk).mean():.1f}")
    0.5
    """
    checked = as_data(data, spacing)
    least, ndim = LEAST_SIDE * as_count("lag", lag), len(checked.shape)
    if checked.values.ndim not in _DIRECTIONS or checked.values.shape != checked.shape or min(checked.shape) < least:
        raise ValueError(
            f"data must be a series or an image with at least {least} points on each side for lag={lag}; "
            f"got shape {checked.values.shape}"
        )
    check_not_planar("data", checked)
    warn_if_stack(
        checked, spacing, "Use jax.vmap for a map of each; if they are one image, give a spacing for each axis."
    )
    values, default = checked.values, float(lag * _DEFAULT_WINDOW[ndim])
    if is_concrete(values) and (background := constant_background(np.asarray(values))) is not None:
        values = to_device(np.where(background, np.nan, values))
    pixel, centres = max(checked.spacing), None
    if wavelengths is not None:
        if lag != 1:
            raise ValueError("give lag or wavelengths, and not both")
        extent = np.multiply(checked.shape, checked.spacing).max()
        shortest, longest = check_wavelengths(wavelengths, pixel, extent)
        count = round(2 * math.log2(longest / shortest))
        centres = tuple(np.geomspace(shortest * 2**0.25, longest / 2**0.25, count) / pixel)
        default = max(default, _WINDOW_PER_WAVE[ndim] * longest / pixel)
    pixels, steps = window_in_pixels(window, checked, default), tuple(step / pixel for step in checked.spacing)
    hurst, error = _local_hurst(values, pixels, int(lag), centres, steps, bool(stderr))
    return checked.as_given(hurst) if error is None else (checked.as_given(hurst), checked.as_given(error))


@functools.partial(jit, static_argnums=(1, 2, 3, 4, 5))
def _local_hurst(
    values: jax.Array,
    window: tuple[float, ...],
    lag: int,
    centres: tuple[float, ...] | None,
    steps: tuple[float, ...],
    stderr: bool,
) -> tuple[jax.Array, jax.Array | None]:
    """``centres`` are the wavelengths of the bands, if bands are used in place of two lags."""
    powers = _lag_powers(values, window, lag) if centres is None else _band_powers(values, window, centres, steps)
    log_scales = np.log(centres or (1, 2)) - np.log(centres or (1, 2)).mean()
    contrast = log_scales / (2 * log_scales @ log_scales)
    usable = (powers > 0).all(0) & ~jnp.isnan(values)
    logs = jnp.log(jnp.where(usable[None], powers, 1))
    hurst = sum(weight * log for weight, log in zip(contrast.tolist(), logs, strict=True))
    if centres is None and not stderr:
        return jnp.where(usable, hurst, jnp.nan), None
    covariance = _log_covariance(lag, centres, steps)
    area = jnp.maximum(window_area(as_float(~jnp.isnan(values)), window), 1)
    if centres is not None:
        # The bands are of the gradient, and the log of a mean of few waves is low by half its variance.
        hurst += 1 + float(contrast @ np.diag(covariance)) / 2 / area
    error = jnp.where(usable, jnp.sqrt(float(contrast @ covariance @ contrast) / area), jnp.nan)
    return jnp.where(usable, hurst, jnp.nan), error if stderr else None


def _lag_powers(values: jax.Array, window: tuple[float, ...], lag: int) -> jax.Array:
    def centred(offset: np.ndarray) -> jax.Array:
        padded = jnp.pad(values, [(abs(step), abs(step)) for step in offset], constant_values=jnp.nan)
        return second_differences(padded, offset)

    sums, counts = jnp.zeros((2, *values.shape)), jnp.zeros(values.shape)
    for direction in _DIRECTIONS[values.ndim]:
        second = jnp.stack([centred(k * lag * np.array(direction)) for k in (1, 2)])
        # Both lags use the same pixels, so a contrast that varies across a hole or an edge cancels.
        usable = ~jnp.isnan(second).any(0)
        sums, counts = sums + jnp.where(usable[None], second, 0) ** 2, counts + usable
    return local_means(sums, counts, window)


def _frequencies(torus: Sequence[int], half: bool) -> list[np.ndarray]:
    cycles = [*map(np.fft.fftfreq, torus[:-1]), (np.fft.rfftfreq if half else np.fft.fftfreq)(torus[-1])]
    return list(np.meshgrid(*(math.tau * along for along in cycles), indexing="ij", sparse=True))


def _band(frequencies: Sequence[Array], steps: Sequence[float], centre: float) -> Array:
    """A filter an octave wide at its foot, which also turns differences into derivatives."""
    xp, pairs = namespace(frequencies), list(zip(frequencies, steps, strict=True))
    square = sum((along / step) ** 2 for along, step in pairs) + 1e-20
    differenced = sum((2 * xp.sin(along / 2) / step) ** 2 for along, step in pairs) + 1e-20
    octaves = xp.log2(square * (centre / math.tau) ** 2) / 2
    return xp.where(abs(octaves) < 0.5, xp.cos(math.pi * octaves), 0) * xp.sqrt(square / differenced)


def _band_powers(
    values: jax.Array, window: tuple[float, ...], centres: tuple[float, ...], steps: tuple[float, ...]
) -> jax.Array:
    """Of the gradient, which is 0 on average, so that holes and edges can be filled with 0."""
    torus = [
        scipy.fft.next_fast_len(size + int(2 * centres[-1] / step), True)
        for size, step in zip(values.shape, steps, strict=True)
    ]
    slopes = jnp.stack([jnp.diff(values, axis=axis, append=jnp.nan) / step for axis, step in enumerate(steps)])
    known, axes = ~jnp.isnan(slopes).any(0), tuple(range(1, slopes.ndim))
    slopes = jnp.where(known[None], slopes, 0)
    spectra = jnp.fft.rfftn((slopes - slopes.sum(axes, keepdims=True) / known.sum()) * known[None], torus, axes)
    frequencies, inner = [as_float(along) for along in _frequencies(torus, True)], tuple(map(slice, slopes.shape))
    weights, powers = as_float(known), []
    for centre in centres:
        response = _band(frequencies, steps, centre)
        filtered = jnp.fft.irfftn(spectra * response[None], torus, axes)[inner]
        # Near an edge a long filter sees fewer data than a short one does.
        squares = jnp.fft.irfftn(response, torus) ** 2
        seen = jnp.fft.irfftn(jnp.fft.rfftn(weights, torus) * jnp.fft.rfftn(squares / squares.sum()), torus)[inner[1:]]
        powers.append(local_means((filtered**2).sum(0) * weights, seen * weights, window))
    return jnp.stack(powers)


def _log_covariance(lag: int, centres: tuple[float, ...] | None, steps: tuple[float, ...]) -> np.ndarray:
    """Of the logs of the powers, times the window's area, for a Gaussian field with H = ½."""
    torus = [min(int(8 * (centres[-1] if centres else 8 * lag) / step), 1024 if steps[1:] else 2**16) for step in steps]
    frequencies = _frequencies(torus, False)
    differenced = sum((2 * np.sin(along / 2) / step) ** 2 for along, step in zip(frequencies, steps, strict=True))
    density = (differenced + 1e-12) ** -((1 + len(steps)) / 2)
    if centres is None:
        phases = [sum(map(np.multiply, frequencies, way)) * lag / 2 for way in _DIRECTIONS[len(steps)]]
        gains = [sum(np.sin(k * phase) ** 4 for phase in phases) for k in (1, 2)]
    else:
        gains = [differenced * _band(frequencies, steps, centre) ** 2 for centre in centres]
    spectra = np.array([(gain * density).ravel() for gain in gains])
    spectra /= spectra.mean(1, keepdims=True)
    return 2 * spectra @ spectra.T / spectra.shape[1]
