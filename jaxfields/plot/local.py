"""Local orientation over an image, and a map of the Hurst index. Arrays are shown as ``imshow`` shows them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap

from jaxfields.analysis.data import DataLike, Spacing
from jaxfields.analysis.images import as_image
from jaxfields.analysis.orientation.tensor import local_orientation
from jaxfields.domains import per_axis
from jaxfields.numerics.arrays import ArrayLike
from jaxfields.numerics.checks import POSITIVE, as_count
from jaxfields.numerics.missing import as_host_values
from jaxfields.plot.fields import GREY, axes_or_new, show_image


def orientation(
    image: DataLike,
    angle: ArrayLike | None = None,
    coherency: ArrayLike | None = None,
    *,
    spacing: Spacing | None = None,
    strokes: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """The image in grey, under strokes that follow its stripes: across ``angle``, and as long as ``coherency``.

    Each is a number or a map of the image's shape. With no ``angle``, `local_orientation` measures it.
    ``strokes`` is their number along the longer side.

    >>> ax = orientation(np.random.default_rng(0).normal(size=(32, 32)), angle=0.3, strokes=4)
    >>> len(ax.collections[0].get_segments())
    16
    """
    data = as_image(image, spacing)
    if angle is None:
        angle, measured = local_orientation(image, spacing=data.spacing)
        coherency = measured if coherency is None else coherency
    angles = data.as_given(_as_map("angle", angle, data.shape))
    lengths = data.as_given(_as_map("coherency", 1.0 if coherency is None else coherency, data.shape))
    gap = np.max(np.multiply(data.shape, data.spacing)) / as_count("strokes", strokes)
    counts = [min(size, max(1, round(size * step / gap))) for size, step in zip(data.shape, data.spacing, strict=True)]
    i, j = np.meshgrid(
        *(((np.arange(count) + 0.5) * size / count).astype(int) for size, count in zip(data.shape, counts, strict=True))
    )
    centres = np.stack([j * data.spacing[1], i * data.spacing[0]], axis=-1)
    reach = 0.4 * gap * lengths[i, j, None] * np.stack([np.cos(angles[i, j]), -np.sin(angles[i, j])], axis=-1)
    segments = np.stack([centres - reach, centres + reach], axis=-2).reshape(-1, 2, 2)

    values = np.asarray(data.values)
    low, high = np.nanpercentile(values, [0.5, 99.5])
    ax = _show(values, data.spacing, ax, GREY, (low, high))
    strokes_drawn = LineCollection(list(segments[np.isfinite(segments).all((1, 2))]), colors="tab:orange")
    ax.add_collection(strokes_drawn, autolim=False)
    return ax


def hurst_map(hurst: ArrayLike, *, spacing: Spacing = 1.0, ax: Axes | None = None) -> Axes:
    """A Hurst index, such as `local_hurst` gives: a curve for ``(n,)``, or colours from 0 to 1 for an image.

    >>> ax = hurst_map(np.linspace(0.2, 0.8, 32) * np.ones((32, 1)))
    >>> ax.images[0].get_clim()
    (0.0, 1.0)
    """
    values = as_host_values("hurst", hurst)
    if values.ndim not in (1, 2) or values.size == 0:
        raise ValueError(f"hurst must have shape (n,) or (rows, columns); got {values.shape}")
    steps = per_axis("spacing", spacing, values.ndim, POSITIVE)
    if values.ndim == 1:
        ax = axes_or_new(ax)
        ax.plot(steps[0] * np.arange(len(values)), values)
        ax.update_datalim([(0, 0), (0, 1)])
        ax.set(xlabel="position", ylabel="Hurst index")
        return ax
    ax = _show(values, steps, ax, "viridis", (0.0, 1.0))
    extend = (("neither", "max"), ("min", "both"))[bool((values < 0).any())][bool((values > 1).any())]
    ax.figure.colorbar(ax.images[-1], ax=ax, label="Hurst index", extend=extend)
    return ax


def _as_map(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    values = as_host_values(name, values)
    if values.shape not in ((), shape):
        raise ValueError(f"{name} must be a number, or have the image's shape {shape}; got {values.shape}")
    return np.broadcast_to(values, shape)


def _show(
    values: np.ndarray,
    spacing: tuple[float, ...],
    ax: Axes | None,
    colours: Colormap | str,
    limits: tuple[float, float],
) -> Axes:
    ax = show_image(values, spacing, ax, colours, limits)
    ax.set(xlabel="axis 1", ylabel="axis 0")
    return ax
