"""Plots of power spectra."""

import math

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from jaxfields.analysis.spectra.power import PowerSpectrum
from jaxfields.fitting.result import FitResult
from jaxfields.plot.fields import axes_or_new


def spectrum(
    source: PowerSpectrum | FitResult,
    *,
    along: ArrayLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density against wavelength, on log axes, with a band of two standard errors; and a fit's as a dashed line.

    It is the radial mean, or with ``along`` the mean near that direction of frequency. Call it again with the same
    ``ax`` to compare spectra.

    >>> import jaxfields as jf
    >>> spectrum(jf.power_spectrum(np.random.default_rng(0).normal(size=256))).get_xlabel()
    'wavelength'
    """
    observed = source.observed if isinstance(source, FitResult) else source
    if not isinstance(observed, PowerSpectrum):
        raise TypeError(f"source must be a power spectrum, or a fit to one; got {type(observed).__name__}")
    ax, chosen = axes_or_new(ax), None if along is None else observed.near(along)
    frequencies, density, stderr = observed.average(observed.values, chosen)
    shown, wavelengths = density > 0, math.tau / frequencies
    (line,) = ax.plot(wavelengths[shown], density[shown], ".-", markersize=4, linewidth=1, label=label)
    spread = np.exp(np.minimum(2 * stderr[shown] / density[shown], 3))
    band = density[shown] / spread, density[shown] * spread
    ax.fill_between(wavelengths[shown], *band, color=line.get_color(), alpha=0.2, linewidth=0)
    if isinstance(source, FitResult):
        ax.plot(wavelengths, observed.average(np.asarray(source.fitted), chosen).density, "k--", linewidth=1)
    ax.set(xscale="log", yscale="log", xlabel="wavelength", ylabel="spectral density")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.xaxis.set_inverted(True)  # frequency rises to the right, as is usual
    if label:
        ax.legend(fontsize="small", frameon=False)
    return ax
