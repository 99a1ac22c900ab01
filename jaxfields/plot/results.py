"""The figures behind the results' own ``plot`` methods."""

import numpy as np
from matplotlib.figure import Figure

from jaxfields.analysis.spectra.power import PowerSpectrum
from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.fitting.result import FitResult
from jaxfields.models.afbf import PolarModel
from jaxfields.numerics.arrays import ArrayLike
from jaxfields.numerics.white_noise import seed_key
from jaxfields.plot import groups
from jaxfields.plot.fields import field, show_image
from jaxfields.plot.figures import Page
from jaxfields.plot.fits import angle_function, variogram
from jaxfields.plot.pages import report
from jaxfields.plot.spectra import spectrum
from jaxfields.workflows.groups.comparison import Comparison
from jaxfields.workflows.restoring import Restoration

__all__ = ["comparison", "fit", "report", "restoration"]


def comparison(study: Comparison) -> Figure:
    return groups.comparison(study, figure=Page())


def fit(result: FitResult) -> Figure:
    polar = result.model.as_afbf() if isinstance(result.model, PolarModel) else None
    varying = [name for name in ("hurst", "topothesy") if polar and not getattr(polar, name).is_constant]
    figure = Page(figsize=(4.4 * (1 + len(varying)), 3.8), layout="constrained")
    first, *others = figure.subplots(1, 1 + len(varying), squeeze=False)[0]
    if isinstance(result.observed, EmpiricalVariogram):
        variogram(result, ax=first)
    elif isinstance(result.observed, PowerSpectrum):
        spectrum(result, ax=first)
    else:
        names, values, errors = zip(*result.rows(), strict=True)
        first.errorbar(values, names, xerr=1.96 * np.array(errors), fmt="o", capsize=3)
        first.set_xlabel("estimate and 95% interval")
    for ax, name in zip(others, varying, strict=True):
        angle_function(result, name, ax=ax)
    return figure


def restoration(restored: Restoration, data: ArrayLike, sample: ArrayLike | None) -> Figure:
    data, grid = np.asarray(data), restored.grid
    mean, deviation = np.asarray(restored.mean), np.sqrt(np.asarray(restored.variance))
    sample = np.asarray(restored.sample(seed_key(0)) if sample is None else sample)
    steps = np.multiply(grid.spacing, len(mean) // len(data)).tolist()
    if grid.ndim == 1:
        figure = Page(figsize=(11, 4), layout="constrained")
        ax, (places,) = figure.subplots(), grid.axes()
        ax.fill_between(places, mean - 1.96 * deviation, mean + 1.96 * deviation, alpha=0.3, label="95% interval")
        ax.plot(steps[0] * np.arange(len(data)), data, ".", color="0.3", markersize=2, label="data")
        ax.plot(places, sample, color="C1", linewidth=0.5, label="a sample")
        ax.plot(places, mean, color="C0", label="mean")
        ax.legend()
        return figure
    figure = Page(figsize=(10, 9), layout="constrained")
    panels = figure.subplots(2, 2).ravel()
    field(mean, spacing=grid.spacing, ax=panels[1]).set_title("Posterior mean")
    field(data, spacing=steps, ax=panels[0]).set_title("Data")
    field(sample, spacing=grid.spacing, ax=panels[3]).set_title("A posterior sample")
    for ax in panels[[0, 3]]:
        ax.images[0].set_clim(panels[1].images[0].get_clim())
    middle = deviation if grid.ndim == 2 else deviation[len(deviation) // 2]
    show_image(middle, grid.spacing[-2:], panels[2], "magma", (0, float(np.percentile(middle, 99.9)) or 1))
    panels[2].set_title("Standard deviation")
    figure.colorbar(panels[2].images[0], ax=panels[2], shrink=0.8)
    return figure
