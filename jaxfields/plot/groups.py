"""The figure of a comparison between two groups."""

import numpy as np
from matplotlib.figure import Figure

from jaxfields.plot.figures import with_fonts
from jaxfields.plot.fits import _log_axes
from jaxfields.workflows.groups.comparison import Comparison

_STYLES = (("#d55e00", "o"), ("#0072b2", "s"))  # told apart without colour vision, and in grey


def comparison(study: Comparison, *, figure: Figure | None = None) -> Figure:
    """The groups' mean log-log plots along each axis, and each image's two Hurst indices.

    Its three panels fill ``figure``, or a new one. The shaded lengths were fitted. Crosses mark the groups' means.

    >>> import jaxfields as jf
    >>> sheets = np.random.default_rng(0).normal(size=(6, 32, 32)).cumsum(1).cumsum(2)
    >>> len(comparison(jf.compare(sheets[:3], sheets[3:])).axes)
    3
    """
    if not isinstance(study, Comparison):
        raise TypeError(f"study must be what compare returns; got {type(study).__name__}")
    if figure is None:
        import matplotlib.pyplot as plt  # only now, since it picks a windowing back end

        figure = plt.figure()
    figure.set(size_inches=(12, 4), layout_engine="constrained")
    *plots, scatter = figure.subplots(1, 3)
    plots[1].sharey(plots[0])
    across, down = study.values("hurst_horizontal"), study.values("hurst_vertical")
    if study.paired:
        scatter.plot(np.array(across), np.array(down), color="0.8", linewidth=0.6)
    for index, (colour, marker) in enumerate(_STYLES):
        name = study.groups[index].replace("$", r"\$")
        for ax, axis, hursts in zip(plots, (1, 0), (across, down), strict=True):
            label = f"H = {hursts[index].mean():.3f} ± {hursts[index].std(ddof=1):.3f}, {name}"
            ax.plot(study.curve_lengths, study.curves[index, axis], marker=marker, markersize=3, c=colour, label=label)
        label = f"{study.counts[index]} {name}"
        scatter.plot(across[index], down[index], marker, color=colour, markersize=4, alpha=0.6, label=label)
        scatter.plot(across[index].mean(), down[index].mean(), "P", color=colour, markersize=12, mec="white", zorder=3)
    for ax, title in zip(plots, ("Horizontal", "Vertical"), strict=True):
        ax.axvspan(*study.lengths, color="0.93")
        _log_axes(ax, f"length ({study.unit})" if study.unit else "length", "mean quadratic variation").set_title(title)
    low, high = np.min(both := np.concatenate([*across, *down])), np.max(both)
    scatter.plot([low, high], [low, high], color="0.5", linewidth=0.8, linestyle="--", label="H₁ = H₂", zorder=1)
    scatter.set(xlabel="H₁, horizontal", ylabel="H₂, vertical", title=f"Overall H: p = {study.p_value:.2g}")
    for ax in (*plots, scatter):
        ax.legend(fontsize="small", frameon=False)
    return with_fonts(figure)
