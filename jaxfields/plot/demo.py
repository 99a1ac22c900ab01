"""The figure of ``jaxfields demo``."""

import numpy as np
from matplotlib.figure import Figure

from jaxfields.fitting.result import FitResult
from jaxfields.models.afbf import AFBF
from jaxfields.numerics.arrays import ArrayLike
from jaxfields.plot.fields import field, light_as_relief
from jaxfields.plot.figures import Page
from jaxfields.plot.fits import angle_function
from jaxfields.workflows.analyzing.analysis import Analysis
from jaxfields.workflows.restoring import Restoration


def demo_page(
    truth: AFBF, image: ArrayLike, result: FitResult, found: Analysis, restored: Restoration, twin: ArrayLike
) -> Figure:
    figure = Page(figsize=(13, 8.6), layout="constrained")
    top, bottom = figure.subplots(2, 3)
    field(image, ax=top[0]).set(title="An anisotropic fractional Brownian field", xticks=[], yticks=[])
    degrees = np.linspace(-90, 90, 181)
    for ax, name, title in zip(top[1:], ("hurst", "topothesy"), ("Its Hurst function", "Its topothesy"), strict=True):
        angle_function(result, name, ax=ax).set_title(f"{title}, recovered from that image")
        ax.lines[0].set_label("fit, with its 95% band")
        ax.plot(degrees, getattr(truth, name)(np.radians(degrees)), "k--", linewidth=1, label="truth")
        ax.legend(frameon=False)

    data = found.source().measurement
    assert data.spacing is not None
    titles = (
        f"Real terrain with voids: H = {found.hurst:.2f} ± {found.hurst_stderr:.2f}",
        "Restored, with the fitted field as the prior",
        "A new field from the fitted model",
    )
    for ax, values, title in zip(bottom, (data.values, restored.mean, twin), titles, strict=True):
        field(values, spacing=data.spacing, ax=ax).set(title=title, xticks=[], yticks=[])
        ax.images[0].set_clim(bottom[0].images[0].get_clim())
    light_as_relief(bottom, data.spacing)
    return figure
