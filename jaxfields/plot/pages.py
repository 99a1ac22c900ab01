"""The one-page figure of an analysis."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfields.analysis.roughness.hurst import estimate_hurst
from jaxfields.analysis.spectra.filters import LEAST_SIDE
from jaxfields.analysis.spectra.power import power_spectrum
from jaxfields.analysis.variograms.gridded import empirical_variogram
from jaxfields.io.readers.measurement import Measurement
from jaxfields.io.readers.units import length_unit
from jaxfields.numerics.arrays import ArrayLike
from jaxfields.numerics.white_noise import seed_key
from jaxfields.plot.fields import field, light_as_relief
from jaxfields.plot.figures import Page, with_fonts
from jaxfields.plot.fits import log_log, variogram
from jaxfields.plot.spectra import spectrum
from jaxfields.workflows.analyzing.analysis import Analysis
from jaxfields.workflows.look_alike import look_alike

_LINE_HEIGHT, _PANEL_HEIGHT = 0.165, 5.2  # inches
_MOST_POINTS = 2**22  # of the look-alike that is drawn for the page; a larger one would show no more


def report(found: Analysis, twin: ArrayLike | None = None) -> Figure:
    """A new figure of the data, a look-alike, both spectra, H by octave and the report.

    By default it draws the look-alike. An image whose values are lengths is shown as shaded relief.

    >>> import jaxfields as jf
    >>> len(report(jf.analyze(np.random.default_rng(0).normal(size=4096).cumsum())).axes)
    5
    """
    if not isinstance(found, Analysis):
        raise TypeError(f"found must come from analyze; got {type(found).__name__}")
    data, flipped = found.source().measurement, found.source().flipped
    title, *lines = str(found).splitlines()
    text = "\n".join(textwrap.fill(line, 165, subsequent_indent=" " * 14) for line in lines)
    heights = _PANEL_HEIGHT, _LINE_HEIGHT * (text.count("\n") + 2.5)  # the layout takes its margins from both rows
    figure = Page(figsize=(14, sum(heights) + 0.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = figure.subplot_mosaic(
        "abc;abd;ttt" if found.by_scale else "abc;abc;ttt",
        height_ratios=[0.62 * heights[0], 0.38 * heights[0], heights[1]],
    )
    panels["t"].text(0, 1, text, va="top", family="monospace", fontsize=9, parse_math=False).set_in_layout(False)
    panels["t"].set_axis_off()

    field(data.values, spacing=data.spacing or 1.0, points=data.points, ax=panels["a"]).set_title("Data")
    drawn, spacing = None, data.spacing or found.source().step or 1.0
    if twin is None and found.model is not None:
        shrink = min((_MOST_POINTS / data.values.size) ** (1 / data.values.ndim), 1)
        twin = look_alike(
            seed_key(0),
            found,
            shape=None
            if shrink == 1
            else [max(int(shrink * size), min(size, LEAST_SIDE)) for size in data.values.shape],
        )
    if twin is not None:
        drawn = np.flip(np.asarray(twin, np.float64), flipped)
        _beside(panels["a"], panels["b"], drawn, spacing, data)
    elif data.points is None:
        log_log(estimate_hurst(data, kind=found.kind), ax=panels["b"])
    else:
        panels["b"].set_axis_off()
    pictures = [panels[name] for name in ("ab" if drawn is not None else "a")]
    for ax in pictures:
        ax.set_xlabel(data.unit or "", parse_math=False)
        if ax.images:
            ax.locator_params(nbins=5)
    if data.spacing and data.values.ndim == 2 and min(data.values.shape) > 1 and length_unit(data.value_unit):
        light_as_relief(pictures, data.spacing)
    _spectra(panels["c"], found, data, drawn)
    if found.by_scale:
        _slopes(panels["d"], panels["c"], found)
    return with_fonts(figure)


def _slopes(ax: Axes, above: Axes, found: Analysis) -> None:
    """The measured H in each octave, under the spectrum and beside the headline."""
    hursts, errors, shortest, longest = np.array(found.by_scale).T
    low, high = found.hurst - found.hurst_stderr, found.hurst + found.hurst_stderr
    ax.fill_between([found.scale_min, found.scale_max], low, high, color="0.85")
    ax.plot([found.scale_min, found.scale_max], [found.hurst] * 2, color="0.4")
    ax.errorbar(np.sqrt(shortest * longest), hursts, errors, fmt="o-", capsize=2)
    ax.set(xscale="log", xlim=above.get_xlim())
    ax.set_xlabel(above.get_xlabel(), parse_math=False)
    ax.set_ylabel("H by octave")
    above.set_xlabel("")


def _beside(first: Axes, ax: Axes, drawn: np.ndarray, spacing: float | tuple[float, ...], data: Measurement) -> None:
    """The look-alike, on the data's own colour scale, and the same way up."""
    upright = data.points is not None and drawn.ndim == 2
    field(drawn.T if upright else drawn, spacing=spacing, ax=ax).set_title("Look-alike")
    if first.images and ax.images:
        ax.images[0].set_clim(first.images[0].get_clim())
    if upright:
        ax.yaxis.set_inverted(False)


def _spectra(ax: Axes, found: Analysis, data: Measurement, drawn: np.ndarray | None) -> None:
    try:
        spectra = {"data": power_spectrum(data, spacing=data.spacing)}
    except ValueError:  # scattered, or too small
        variogram(empirical_variogram(data), ax=ax)
        return
    if drawn is not None and min(drawn.shape) >= LEAST_SIDE:
        spectra["look-alike"] = power_spectrum(drawn, spacing=data.spacing)
    if found.kind == "path":
        ax.axvspan(found.scale_min, found.scale_max, color="0.93", label=f"H = {found.hurst:.2f}", zorder=0)
    for label, measured in spectra.items():
        spectrum(measured, label=label, ax=ax)
    ax.set_title("Power spectra")
    ax.set_xlabel(f"wavelength ({data.unit})" if data.unit else "wavelength", parse_math=False)
