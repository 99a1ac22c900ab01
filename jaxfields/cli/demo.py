"""``jaxfields demo``."""

import itertools
import pathlib
from typing import Annotated, Any

import typer

from jaxfields.cli.running import Overwrite, progress_bar

_KM_PER_DEGREE = 111.195
# The hillsides are smooth over a few cells. A look-alike needs the longer lags, which set the whole picture.
_STRIDE = 8


def demo(
    output: Annotated[
        pathlib.Path | None,
        typer.Option("--output", "-o", help="The figure to write.  [default: jaxfields-demo.png, numbered if taken]"),
    ] = None,
    seed: Annotated[int, typer.Option(help="Seed of the look-alike.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Fit an anisotropic field to real terrain, and draw a look-alike.

    The data are the elevation model of the Jacksboro fault, Tennessee, that ships with matplotlib.
    """
    import numpy as np
    from matplotlib.cbook import get_sample_data

    import jaxfields as jf
    from jaxfields.analysis.variograms.gridded import default_offsets
    from jaxfields.cli.figures import check_figure, save_figure
    from jaxfields.numerics.white_noise import seed_key
    from jaxfields.plot.pages import demo_page

    if output is None:
        names = (pathlib.Path(f"jaxfields-demo{f'-{count}' * (count > 1)}.png") for count in itertools.count(1))
        output = next(name for name in names if overwrite or not name.exists())
    check_figure(output, overwrite)
    key = seed_key(seed)
    terrain: Any = get_sample_data("jacksboro_fault_dem.npz")
    elevation, latitude = terrain["elevation"], np.radians(terrain["ymin"] + terrain["ymax"]) / 2
    spacing = (terrain["dy"] * _KM_PER_DEGREE, terrain["dx"] * _KM_PER_DEGREE * np.cos(latitude))
    with progress_bar("Fitting and drawing"):
        lags = default_offsets(elevation.shape, order=2, stride=_STRIDE) * spacing
        observed = jf.empirical_variogram(elevation, spacing=spacing, lags=lags, order=2)
        result = jf.fit(jf.AFBF(jf.Fourier(0.5, cos=[0.0]), jf.Fourier(1.0, cos=[0.0])), observed, weighting="robust")
        look_alike = np.asarray(jf.sample(key, result.model, jf.Grid(elevation.shape, spacing)))
        save_figure(output, demo_page(elevation, look_alike, spacing, result), overwrite)
    rows, columns = elevation.shape
    typer.echo(f"Jacksboro fault: {rows}×{columns} elevations in m, {spacing[0]:.3f} by {spacing[1]:.3f} km apart")
    typer.echo(f"{result}\nWrote {output}")
