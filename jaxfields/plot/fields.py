"""Pictures of fields."""

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap, Normalize

from jaxfields.analysis.data import Spacing
from jaxfields.domains import per_axis
from jaxfields.numerics.arrays import ArrayLike
from jaxfields.numerics.checks import POSITIVE
from jaxfields.numerics.missing import as_host_values

GREY = matplotlib.colormaps["gray"].with_extremes(bad="#cfe3f5")

# gist_earth's lowest colours are the sea's, and too dark to show a shadow.
_EARTH = ListedColormap(matplotlib.colormaps["gist_earth"](np.linspace(0.25, 1, 256))).with_extremes(bad="white")
_SHADOWS = LinearSegmentedColormap.from_list(
    "shadows", [(0, (0, 0, 0, 0.7)), (0.5, (0, 0, 0, 0)), (0.5, (1, 1, 1, 0)), (1, (1, 1, 1, 0.5))]
)


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only now, since it picks a windowing back end

    return plt.subplots(layout="constrained")[1]


def show_image(
    values: np.ndarray,
    spacing: tuple[float, ...],
    ax: Axes | None,
    colours: Colormap | str,
    limits: tuple[float, float],
) -> Axes:
    """``imshow`` in physical units: axis 0 runs down and axis 1 across."""
    ax = axes_or_new(ax)
    (rows, columns), (down, across) = values.shape, spacing
    extent = -across / 2, (columns - 0.5) * across, (rows - 0.5) * down, -down / 2
    ax.imshow(values, colours, Normalize(*limits), extent=extent)
    return ax


def light_as_relief(panels: Sequence[Axes], spacing: tuple[float, ...]) -> None:
    """Colour images of heights as land, and light them from the top left. All take the first's scale of slopes."""
    limit = 0.0
    for ax in panels:
        image = ax.images[0]
        image.set_cmap(_EARTH)
        slopes = np.sum(np.gradient(np.ma.asarray(image.get_array()).filled(np.nan), *spacing), axis=0)
        limit = limit or 3 * float(np.ma.filled(np.ma.masked_invalid(slopes).std(), 0))
        show_image(slopes, spacing, ax, _SHADOWS, (-limit, limit))


def field(
    values: ArrayLike, *, spacing: Spacing = 1.0, points: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """A series as a curve, an image in grey, a volume by its middle slice, or values ``(n,)`` at ``points``.

    The grey scale leaves out the darkest and the brightest half per cent. Missing data are pale blue.

    >>> len(field(np.eye(8), spacing=0.5).images)
    1
    """
    values, ax = as_host_values("values", values), axes_or_new(ax)
    if not 1 <= values.ndim <= 3 or np.isnan(values).all():
        raise ValueError(f"values must be a series, image or volume with some data; got shape {values.shape}")
    steps = per_axis("spacing", spacing, values.ndim, POSITIVE)
    low, high = np.nanpercentile(values, [0.5, 99.5])
    if points is not None:
        points = np.reshape(points, (len(values), -1))
        if points.shape[1] == 1:
            ax.plot(points[:, 0], values, ".", markersize=2)
        else:
            area = np.clip(5e4 / len(values), 1, 30)  # so that the dots about cover the axes
            ax.scatter(points[:, 0], points[:, 1], area, values, cmap=GREY, vmin=low, vmax=high, linewidths=0)
            ax.set_aspect("equal")
    elif values.ndim == 1:
        ax.plot(steps[0] * np.arange(len(values)), values, linewidth=0.7)
    else:
        show_image(values if values.ndim == 2 else values[len(values) // 2], steps[-2:], ax, GREY, (low, high))
    return ax
