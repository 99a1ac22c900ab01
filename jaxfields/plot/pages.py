"""The one-page figures that the command line writes."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxfields.fitting.result import FitResult
from jaxfields.models.afbf import PolarModel
from jaxfields.plot.fields import field
from jaxfields.plot.fits import angle_function, log_log, variogram
from jaxfields.workflows.survey import Survey


def demo_page(data: np.ndarray, look_alike: np.ndarray, spacing: tuple[float, ...], result: FitResult) -> Figure:
    figure = Figure(figsize=(10, 8), layout="constrained")
    panels = figure.subplot_mosaic("aaabbb;ccddee", height_ratios=(1.9, 1))
    field(data, spacing=spacing, ax=panels["a"]).set(title="Measured elevation", xlabel="km", ylabel="km")
    field(look_alike, spacing=spacing, ax=panels["b"]).set(title="Drawn from the fitted AFBF", xlabel="km")
    angle_function(result, "hurst", ax=panels["c"])
    angle_function(result, "topothesy", ax=panels["d"])
    variogram(result, ax=panels["e"]).set(xlabel="lag (km)", ylabel="variogram: data (dots), fit (lines)")
    return figure


def survey_page(title: str, data: Any, survey: Survey, lines: list[str]) -> Figure:
    """The data, the log-log plot, the fit, and the report's text. ``data`` is a `Measurement`."""
    figure = Figure(figsize=(13, 8.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    directional = survey.fit is not None and survey.orientation is not None and isinstance(survey.fit.model, PolarModel)
    panels = figure.subplot_mosaic("abc;dtt" if directional else "abc;ttt")
    ax = field(data.values, spacing=data.spacing or 1.0, points=data.points, ax=panels["a"])
    ax.set_title(f"lengths in {data.unit}" if data.unit else "", fontsize="medium", parse_math=False)
    if survey.orientation is not None and survey.orientation.coherency > 0.05:
        slope = np.radians(survey.orientation.stripes_degrees)
        along = np.array([np.cos(slope), np.sin(slope) * (-1 if ax.yaxis_inverted() else 1)])
        limits = np.array([ax.get_xlim(), ax.get_ylim()])
        ends = limits.mean(axis=1) + np.outer([-0.3, 0.3], along) * np.abs(np.diff(limits)).min()
        ax.plot(*ends.T, color="orange", linewidth=2, scalex=False, scaley=False)
    if survey.estimate is None:
        panels["b"].set_axis_off()
    else:
        log_log(survey.estimate, ax=panels["b"])
    if survey.fit is None:
        panels["c"].set_axis_off()
    else:
        variogram(survey.fit, ax=panels["c"]).set_title("data (dots) and fit (lines)", fontsize="medium")
    if directional:
        angle_function(survey.fit, ax=panels["d"])
    wrapped = (textwrap.fill(line, 112 if directional else 160, subsequent_indent=" " * 14) for line in lines)
    text = panels["t"].text(0, 1, "\n".join(wrapped), va="top", family="monospace", fontsize=8, parse_math=False)
    text.set_in_layout(False)
    panels["t"].set_axis_off()
    return figure
