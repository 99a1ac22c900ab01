"""``jaxfields demo``."""

import itertools
import pathlib
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

import typer

from jaxfields.cli.running import Match, Overwrite, progress_bar

_WAVELENGTHS = (600.0, 4800.0)  # metres. At shorter ones the hillsides are smooth
_VOIDS = 0.15  # of the area
# The ridges along the fault. Further west is a tree of rivers, which statistics cannot imitate.
_NORTH_EAST = slice(192), slice(-192, None)


def demo(
    output: Annotated[
        pathlib.Path | None,
        typer.Option("--output", "-o", help="The figure to write.  [default: jaxfields-demo.png, numbered if taken]"),
    ] = None,
    seed: Annotated[int, typer.Option(help="Seed of the fields and the voids.")] = 0,
    overwrite: Overwrite = False,
    match: Match = "texture",
) -> None:
    """Draw an anisotropic field and recover its law; then analyse real terrain, and fill voids that are cut in it.

    The terrain is part of the elevation model of the Jacksboro fault, Tennessee, that ships with matplotlib.
    """
    import numpy as np
    import scipy
    from matplotlib.cbook import get_sample_data

    import jaxfields as jf
    from jaxfields.cli.figures import check_figure, save_figure
    from jaxfields.numerics.ellipsoids import metres_per_degree
    from jaxfields.numerics.white_noise import seed_key
    from jaxfields.plot.demo import demo_page

    if output is None:
        names = (pathlib.Path(f"jaxfields-demo{f'-{count}' * (count > 1)}.png") for count in itertools.count(1))
        output = next(name for name in names if overwrite or not name.exists())
    check_figure(output, overwrite)
    key = seed_key(seed)
    with np.load(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as terrain:
        north, east = metres_per_degree(float(terrain["ymin"] + terrain["ymax"]) / 2)
        heights, spacing = (
            terrain["elevation"][_NORTH_EAST] * 1.0,
            (north * float(terrain["dy"]), east * float(terrain["dx"])),
        )
    cover = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=heights.shape), 3)
    voids = cover > np.quantile(cover, 1 - _VOIDS)
    data = jf.Measurement(np.where(voids, np.nan, heights), spacing, "m", "m")

    with progress_bar("Drawing, fitting and restoring"), ThreadPoolExecutor(1) as pool:
        found = jf.analyze(data, wavelengths=_WAVELENGTHS).named("Jacksboro fault")
        twin = pool.submit(jf.look_alike, key, found, match)  # a texture compiles for as long as all the rest
        truth = jf.AFBF(jf.Fourier(0.5, cos=[0.2]), jf.Exp(jf.Fourier(0.0, sin=[1.0])))
        image = jf.sample(key, truth, jf.Grid((256, 256)))
        start = jf.AFBF(jf.Fourier(0.4, cos=[0.0]), jf.Exp(jf.Fourier(0.0, cos=[0.0])))
        result = jf.fit(start, jf.empirical_variogram(image, order=2))
        restored = jf.restore(data, found.model, keep_measured=True)
        page = demo_page(truth, image, result, found, restored, twin.result())
        save_figure(output, page, overwrite)
    errors = np.asarray(restored.mean - heights)[voids]
    covered = np.mean(np.abs(errors) < 1.96 * np.sqrt(restored.variance)[voids])
    filled = f"Voids filled to {np.sqrt(np.mean(errors**2)):.1f} m rms; {covered:.0%} lie in their 95% intervals."
    typer.echo(f"{result}\n\n{found}\n{filled}\n\nWrote {output}")
