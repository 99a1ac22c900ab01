"""``jaxfields demo``."""

import pathlib
from typing import Annotated

import typer

from jaxfields.cli.running import Overwrite, progress_bar

_METRES_PER_DEGREE = 111_195
# The hillsides are smooth over a few cells. A look-alike needs the longer lags, which set the whole picture.
_STRIDE = 8


def demo(
    output: Annotated[pathlib.Path, typer.Option("--output", "-o", help="The figure to write.")] = pathlib.Path(
        "jaxfields-demo.png"
    ),
    seed: Annotated[int, typer.Option(help="Seed of the look-alike.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Fit an anisotropic field to real terrain, and draw a look-alike.

    The data are the elevation model of the Jacksboro fault, Tennessee, that ships with matplotlib.
    """
    import numpy as np
    from matplotlib.cbook import get_sample_data

    import jaxfields as jf
    from jaxfields.analysis.variogram import default_offsets
    from jaxfields.cli.figures import check_figure, save_figure
    from jaxfields.numerics.white_noise import seed_key
    from jaxfields.plot.pages import demo_page

    check_figure(output, overwrite)
    key = seed_key(seed)
    terrain = get_sample_data("jacksboro_fault_dem.npz")
    elevation, latitude = terrain["elevation"], np.radians(terrain["ymin"] + terrain["ymax"]) / 2  # type: ignore
    spacing = (terrain["dy"] * _METRES_PER_DEGREE, terrain["dx"] * _METRES_PER_DEGREE * np.cos(latitude))  # type: ignore
    with progress_bar("Fitting and drawing"):
        lags = default_offsets(elevation.shape, order=2, stride=_STRIDE) * spacing
        observed = jf.empirical_variogram(elevation, spacing=spacing, lags=lags, order=2)
        result = jf.fit(jf.AFBF(jf.Fourier(0.5, cos=[0.0]), jf.Fourier(1.0, cos=[0.0])), observed, weighting="robust")
        look_alike = np.asarray(jf.sample(key, result.model, jf.Grid(elevation.shape, spacing)))
        save_figure(output, demo_page(elevation, look_alike, spacing, result), overwrite)
    rows, columns = elevation.shape
    typer.echo(f"Jacksboro fault: {rows}×{columns} elevations, {spacing[0]:.0f} m by {spacing[1]:.0f} m apart")
    typer.echo(f"{result}\nWrote {output}")
