"""``jaxfields ensemble``."""

import pathlib
from typing import Annotated

import typer

import jaxfields as jf
from jaxfields.cli.cluster import Distributed, join_cluster
from jaxfields.cli.running import Method, Shape, Spacing, numbers, one_or_each, progress_bar


def ensemble(
    model: Annotated[pathlib.Path, typer.Argument(help="A saved model (.json).")],
    output: Annotated[str, typer.Argument(help="The Zarr store to write, resume or extend: a folder or a URL.")],
    n: Annotated[int, typer.Option("-n", help="How many fields.")],
    shape: Shape = None,
    spacing: Spacing = None,
    seed: Annotated[int, typer.Option(help="Field i depends only on this and on i.")] = 0,
    method: Method = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH", help="Draw this parameter uniformly for each field. May be repeated."),
    ] = None,
    chunk_size: Annotated[int | None, typer.Option(help="Fields in each file of a new store.  [default: 8 MB]")] = None,
    distributed: Distributed = False,
    periodic: Annotated[bool, typer.Option("--periodic", help="Draw tiles with no seam.")] = False,
) -> None:
    """Draw many fields into a Zarr store that xarray opens.

    Run the same command again to resume it, or with a larger -n to extend the store.

    \b
    jaxfields ensemble model.json out.zarr --shape 256 256 -n 1000 --vary hurst=0.2:0.8
    """
    if distributed:
        join_cluster()
    from jaxfields.io.models import read_document
    from jaxfields.workflows.recipes import Recipe

    law, saved = read_document(model)
    sizes, steps = numbers("--shape", shape, int), one_or_each(numbers("--spacing", spacing))
    recipe = Recipe.combine(law, saved, shape=sizes, spacing=steps, seed=seed, method=method, periodic=periodic)
    if recipe.mean is not None or recipe.slope is not None or recipe.nugget:
        typer.echo(f"Note: the fields are the model's alone, without the mean, tilt and noise in {model}", err=True)
    ranges = dict(map(_parse_range, vary or []))
    if len(ranges) < len(vary or []):
        raise ValueError("--vary names a parameter twice")
    # Given only a grid, the ensemble chooses a plan that serves all of the ranges.
    where = recipe.grid if recipe.method == "auto" and not recipe.periodic else recipe.plan(law)
    with progress_bar("Drawing") as progress:
        jf.write_ensemble(output, law, where, n, seed=seed, vary=ranges, chunk_size=chunk_size, progress=progress)
    typer.echo(f"{output} has fields 0 to {n - 1}, each of {'×'.join(map(str, recipe.grid.shape))}")


def _parse_range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.partition("=")
    try:
        low, high = map(float, ends.split(":"))
    except ValueError:
        raise ValueError(f"--vary takes NAME=LOW:HIGH, such as hurst=0.2:0.8; got {text!r}") from None
    return name, (low, high)
