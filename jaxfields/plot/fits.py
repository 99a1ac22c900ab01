"""Plots of variograms, fitted functions of angle and power laws."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from jaxfields.analysis.roughness.hurst_estimate import HurstEstimate
from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.fitting.result import FitResult
from jaxfields.models.afbf import PolarModel
from jaxfields.numerics.checks import check_choice, check_single
from jaxfields.plot.fields import axes_or_new

_DIRECTIONS = {0: "#1f77b4", 45: "#2ca02c", 90: "#d62728", -45: "#9467bd"}


def variogram(source: EmpiricalVariogram | FitResult, *, ax: Axes | None = None) -> Axes:
    """Measured values as dots against the lag's length, on log axes, and a fit's as lines through them.

    In 2-D the lags along the axes and diagonals are coloured, and the rest are grey.

    >>> import jaxfields as jf
    >>> variogram(jf.empirical_variogram(np.arange(50.0))).get_xscale()
    'log'
    """
    if isinstance(source, FitResult):
        check_single(source)
    observed, fitted = (source.observed, np.asarray(source.fitted)) if isinstance(source, FitResult) else (source, None)
    if not isinstance(observed, EmpiricalVariogram):
        raise TypeError(f"source must be an empirical variogram, or a fit to one; got {type(observed).__name__}")
    ax = axes_or_new(ax)
    lags, values = np.asarray(observed.lags, float), np.asarray(observed.values, float)
    lengths = np.linalg.norm(lags, axis=1)
    groups: list[tuple[np.ndarray, str, str | None]] = [(np.ones(len(lags), bool), "C0", None)]
    if lags.shape[1] > 1 and lags[:, 1:].any():
        ax.plot(lengths, values, ".", color="0.75", markersize=3)
        groups = _by_direction(observed, lags)
    for chosen, colour, label in groups:
        order = np.flatnonzero(chosen)[np.argsort(lengths[chosen])]
        ax.plot(lengths[order], values[order], "o", color=colour, markersize=4, label=label)
        if fitted is not None:
            ax.plot(lengths[order], fitted[order], color=colour, linewidth=1)
    if any(label for *_, label in groups):
        ax.legend(fontsize="small", frameon=False)
    return _log_axes(ax, "lag", "variogram" if observed.order == 1 else "variogram of second-order increments")


def _by_direction(observed: EmpiricalVariogram, lags: np.ndarray) -> list[tuple[np.ndarray, str, str | None]]:
    """The lags along the first two axes and their diagonals; for bins, those within 15° of them."""
    steps = lags / (1 if observed.layout is None else np.array(observed.layout.spacing))
    degrees = np.where(steps[:, 2:].any(axis=1), np.nan, np.degrees(np.arctan2(steps[:, 1], steps[:, 0])))
    groups: list[tuple[np.ndarray, str, str | None]] = []
    for angle, colour in _DIRECTIONS.items():
        chosen = np.abs((degrees - angle + 90) % 180 - 90) < (15 if observed.is_binned() else 0.01)
        if chosen.any():
            true = angle if observed.layout is None else np.degrees(np.arctan2(*lags[chosen][0, 1::-1]))
            groups.append((chosen, colour, f"lag at {true:.0f}°"))
    return groups


def angle_function(source: object, name: str = "hurst", *, ax: Axes | None = None) -> Axes:
    """``"hurst"`` or ``"topothesy"`` against the direction of frequency: of a model, or of a fit with its 95% band.

    >>> import jaxfields as jf
    >>> angle_function(jf.AFBF(jf.Fourier(0.5, cos=[0.2]))).get_ylim() == (0, 1)
    True
    """
    check_choice("name", name, ("hurst", "topothesy"))
    model = source.model if isinstance(source, FitResult) else source
    if not isinstance(model, PolarModel):
        raise TypeError(f"source must be an AFBF, Elementary or FBF, or a fit of one; got {type(model).__name__}")
    ax, degrees = axes_or_new(ax), np.linspace(-90, 90, 361)
    if isinstance(source, FitResult):
        values, _, low, high = source.band(name, np.radians(degrees))
        ax.fill_between(degrees, low, high, color="C0", alpha=0.25, linewidth=0)
    else:
        values = np.asarray(getattr(model.as_afbf(), name)(np.radians(degrees)))
    ax.plot(degrees, values, color="C0")
    ax.set(xlim=(-90, 90), xticks=np.arange(-90, 91, 45), xlabel="direction of frequency θ (degrees)")
    if name == "hurst":
        ax.set(ylim=(0, 1), ylabel="Hurst index h(θ)")
    elif values.min() > 0:
        ax.set(yscale="log", ylim=(values.min() / 4, values.max() * 4), ylabel="topothesy c(θ)")
    else:
        ax.set(ylim=(0, 1.5 * values.max()), ylabel="topothesy c(θ)")
    return ax


def log_log(estimate: HurstEstimate, *, ax: Axes | None = None) -> Axes:
    """Quadratic variations against scale, with the fitted power law. Hollow dots were not fitted.

    >>> import jaxfields as jf
    >>> path = np.random.default_rng(0).normal(size=4096).cumsum()
    >>> log_log(jf.estimate_hurst(path)).get_xlabel()
    'scale'
    """
    ax = axes_or_new(ax)
    scales, used = estimate.step * np.array(estimate.scales), np.isin(estimate.scales, estimate.used_scales)
    variations, fitted = np.asarray(estimate.variations), np.asarray(estimate.fitted)
    ax.plot(scales, variations, "o", color="C0", markerfacecolor="white", markersize=5)
    ax.plot(scales[used], variations[used], "o", color="C0", markersize=5)
    _log_axes(ax, "scale", "quadratic variation").set_ylim(ax.get_ylim())
    ax.plot(scales, fitted, color="C0", linewidth=1, label=f"H = {estimate.hurst:.3f} ± {estimate.stderr:.2g}")
    ax.legend(fontsize="small", frameon=False)
    return ax


def _log_axes(ax: Axes, horizontal: str, vertical: str) -> Axes:
    ax.set(xscale="log", yscale="log", xlabel=horizontal, ylabel=vertical)
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 100 else (1,)))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    return ax
