"""The Hurst function from an image's projections (Biermé and Richard, 2008)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxfields.analysis.data import DataLike, Spacing, check_not_planar, host_data
from jaxfields.analysis.spectra import filters
from jaxfields.analysis.spectra.binning import spacing_ratios
from jaxfields.analysis.wavelengths import check_wavelengths
from jaxfields.domains import pseudo_polar_ends
from jaxfields.numerics.checks import as_count, check_size

_LEAST_SIDE, _MOST_DIRECTIONS = 64, 180
_SHORTEST, _SPAN = 6.0, 4.0  # steps, below which aliases blur the directions; and the longest wavelength over that
_ORDER, _SCALES = 4, 3  # of the derivative that the variations are taken of; and how many scales are regressed


class RadonHurst(NamedTuple):
    """What `radon_hurst` returns: NumPy arrays ``(directions,)``."""

    angles: np.ndarray  # directions of frequency, from −π/2
    hurst: np.ndarray
    stderr: np.ndarray  # if the field is Gaussian


def radon_hurst(
    image: DataLike, *, spacing: Spacing | None = None, directions: int = 16, wavelengths: Sequence[float] | None = None
) -> RadonHurst:
    """Estimate h(θ) with no model, from the roughness of the image's Radon transform.

    Summing an `AFBF` along the lines across θ leaves a process of index ``h(θ) + ½``, whose quadratic variations grow
    as ``scale^(2 h(θ) + 1)``. The projections are taken on a `pseudo_polar_grid` of frequencies, and pooled in sectors.
    Where one direction has far less power than the others, their aliases bias it; `fit` allows for those.

    Args:
        image: ``(rows, columns)``, at least 64 a side, with NaN or a mask where missing.
        spacing: a number, or one for each axis. By default the data's own, or 1.
        directions: the number of sectors in a half turn.
        wavelengths: ``(shortest, longest)`` of the scales, in the unit of the spacing. By default 6 and 24 pixels.

    >>> import jax, jaxfields as jf
    >>> image = jf.sample(jax.random.key(0), jf.FBF(0.6), jf.Grid((256, 256)))
    >>> print(f"{radon_hurst(image).hurst.mean():.1f}")
    0.6
    """
    data = host_data(image, spacing, 2, "image")
    if data.values.ndim != 2 or min(data.shape) < _LEAST_SIDE:
        raise ValueError(f"image must be 2-D, with {_LEAST_SIDE} points a side or more; got shape {data.values.shape}")
    check_not_planar("image", data)
    check_size("directions", as_count("directions", directions, least=2), _MOST_DIRECTIONS)
    ratios, unit = np.array(spacing_ratios(data.spacing)), min(data.spacing)
    if wavelengths is None:
        ends = _SHORTEST * ratios.max() * np.array([1, _SPAN])
    else:
        ends = np.divide(check_wavelengths(wavelengths, unit, np.multiply(data.shape, data.spacing).max()), unit)
    part = filters.laplacian(data.values[None], ratios)
    if not part.taper.any():
        raise ValueError("too much of the image is missing: no neighbouring points are known away from the edges")
    frequencies, powers, cells = _slices(part, ratios, max(*data.shape, 4 * directions))
    radii = np.linalg.norm(frequencies, axis=-1)
    turns = np.arctan2(frequencies[:, 1], frequencies[:, 0]) / math.pi + 0.5
    sectors = np.floor(turns * directions + 0.5).astype(int) % directions
    # The squared response of a Gaussian's derivative, which peaks at each scale's wavelength.
    scales = np.geomspace(ends[0], ends[1], _SCALES)
    peaks = (radii * scales[:, None] / math.tau) ** 2
    responses = (peaks * np.exp(1 - peaks)) ** _ORDER * cells / radii
    slope = np.linalg.pinv(np.vander(np.log(scales), 2))[0] / 2
    # The taper blurs each sector by about one cell of the FFT, which adds to its independent frequencies.
    narrow = 1 / (1 + 2 * directions / (radii * math.sqrt(np.prod(data.shape * ratios))))
    found = np.empty((2, directions))
    for sector in range(directions):
        inside = sectors == sector
        hurst = slope @ np.log(responses[:, inside] @ powers[inside]) - 0.5
        shares = responses[:, inside] * radii[inside] ** (-2 * np.clip(hurst, 0, 1) - 2)
        shares /= shares.sum(1, keepdims=True)
        covariance = part.inflation() * (shares * narrow[inside] / cells[inside]) @ shares.T
        # The log of a mean of few powers is low by half its variance.
        found[:, sector] = hurst + slope @ np.diag(covariance) / 2, np.sqrt(slope @ covariance @ slope)
    return RadonHurst(math.pi * (np.arange(directions) / directions - 0.5), *found)


def _slices(part: filters.Filtered, ratios: np.ndarray, lines: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pseudo-polar frequencies ``(n, 2)``, the projections' powers there, and how many FFT cells each stands for.

    The transform of a projection is a slice of the image's. Along one axis that is an FFT, and then a chirp transform.
    """
    image = (part.values * part.taper)[0]
    found = []
    for axis, ends in enumerate(np.split(pseudo_polar_ends(lines), 2)):
        along, across = image.shape[axis], image.shape[1 - axis]
        slopes = ends[:, 1 - axis]
        rows = np.moveaxis(scipy.fft.rfft(image, axis=axis), axis, 0)
        for number in range(1, along // 2):
            frequency = math.tau * number / along
            step = frequency * (slopes[1] - slopes[0])
            values = scipy.signal.czt(rows[number], lines, np.exp(-1j * step), np.exp(1j * frequency * slopes[0]))
            powers = np.abs(values) ** 2 / part.gain(list(frequency * ends.T))
            found.append((frequency * ends / ratios, powers, np.full(lines, abs(step) * across / math.tau)))
    frequencies, powers, cells = map(np.concatenate, zip(*found, strict=True))
    return frequencies, powers, cells
