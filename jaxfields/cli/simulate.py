"""``jaxfields simulate``."""

import math
import pathlib
from typing import Annotated, Any

import typer

import jaxfields as jf
from jaxfields.cli.running import Method, Overwrite, Shape, Spacing, numbers, one_or_each, progress_bar

# For each model that flags can describe: its class, the flags that it needs, and those that it may take.
_MODELS = {
    "fbf": ("FBF", ["hurst"], ["scale"]),
    "fgn": ("FGN", ["hurst"], ["scale"]),
    "elementary": ("Elementary", ["hurst", "angle", "half_width"], ["scale"]),
    "operator-scaling": ("OperatorScaling", ["hurst", "power"], ["scale"]),
    "sheet": ("BrownianSheet", [], ["hurst", "scale"]),
    "exponential": ("Exponential", ["length"], ["scale"]),
    "gaussian": ("Gaussian", ["length"], ["scale"]),
    "matern": ("Matern", ["smoothness", "length"], ["scale"]),
    "poisson": ("FractionalPoisson", ["hurst"], ["intensity"]),
}


def simulate(
    output: Annotated[pathlib.Path, typer.Argument(help="The file to write: .npy, .tif, .png (16 bits) or .asc.")],
    model: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|NAME",
            help=f"A saved model, or one of: {', '.join(_MODELS)}. By default the first of these that the flags suit.",
        ),
    ] = None,
    hurst: Annotated[
        str | None, typer.Option(metavar="H [H [H]]", help="Hurst index; one an axis for some models.")
    ] = None,
    angle: Annotated[float | None, typer.Option(help="Of the stripes: degrees anticlockwise from horizontal.")] = None,
    half_width: Annotated[float | None, typer.Option(help="Of the cone of directions, in degrees, up to 90.")] = None,
    power: Annotated[
        float | None, typer.Option(help="Of an operator scaling field: at least each Hurst index.")
    ] = None,
    length: Annotated[float | None, typer.Option(help="Correlation length of a stationary field.")] = None,
    smoothness: Annotated[float | None, typer.Option(help="Of a Matérn field.")] = None,
    intensity: Annotated[float | None, typer.Option(help="Of a fractional Poisson field.")] = None,
    scale: Annotated[float | None, typer.Option(help="Factor on the values.")] = None,
    shape: Shape = None,
    spacing: Spacing = None,
    seed: Annotated[int | None, typer.Option(help="By default the saved one, or 0.")] = None,
    method: Method = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw one field, from flags or from a saved model.

    OUTPUT.json records the model, grid and seed: give it to --model to draw the same field again. A model that
    `jaxfields analyze` saved brings its data's grid, mean, tilt and noise. A model with maps brings theirs.
    Otherwise the grid is 512 by 512.

    \b
    jaxfields simulate rough.png --hurst 0.3
    jaxfields simulate stripes.tif --hurst 0.5 --angle 30 --half-width 10
    jaxfields simulate twin.npy --model fitted.json --seed 7
    """
    from jaxfields.io.atomic import check_writable
    from jaxfields.io.models import document, read_document, write_document
    from jaxfields.io.write import check_format, write_field
    from jaxfields.workflows.recipes import Recipe

    if half_width is not None and not 0 < half_width <= 90:
        raise ValueError(f"--half-width must be above 0 and at most 90 degrees; got {half_width:g}")
    degrees = {"angle": angle, "half_width": half_width}
    flags: dict[str, Any] = {name: value and math.radians(value) for name, value in degrees.items()}
    flags |= {"hurst": one_or_each(numbers("--hurst", hurst)), "power": power, "length": length}
    flags |= {"smoothness": smoothness, "intensity": intensity, "scale": scale}
    flags = {name: value for name, value in flags.items() if value is not None}
    saved: dict[str, Any] = {}
    if model is None or model in _MODELS:
        law = _from_flags(model, flags, numbers("--spacing", spacing))
    elif not pathlib.Path(model).exists():
        raise ValueError(f"--model must be a file, or one of {', '.join(_MODELS)}; got {model!r}")
    elif flags:
        raise ValueError(f"a saved model takes no {_spell(flags)}; edit the file instead")
    else:
        law, saved = read_document(model)
    sizes, steps = numbers("--shape", shape, int), one_or_each(numbers("--spacing", spacing))
    recipe = Recipe.combine(law, saved, shape=sizes, spacing=steps, seed=seed, method=method)

    record = output.with_name(f"{output.name}.json")
    check_format(output, recipe.grid)
    for path in (output, record):
        check_writable(path, overwrite)
    with progress_bar("Drawing"):
        plan = jf.plan(law, recipe.grid, method=recipe.method)
        values = recipe.draw(law, plan)
    extras = write_field(output, values, recipe.grid, overwrite)
    write_document(record, document(law, recipe.record() | extras), overwrite)
    size = "×".join(map(str, values.shape))
    typer.echo(f"Wrote {output} and {record}: {type(law).__name__}, {size}, seed {recipe.seed}, method {plan.method}")


def _from_flags(name: str | None, flags: dict[str, Any], spacing: list[float] | None) -> Any:
    for candidate in _MODELS if name is None else [name]:
        kind, needed, optional = _MODELS[candidate]
        if (flags or name) and set(needed) <= set(flags) <= {*needed, *optional}:
            return getattr(jf, kind)(**flags, **({"step": spacing[0]} if kind == "FGN" and spacing else {}))
    if name is not None:
        raise ValueError(f"{name} needs {_spell(needed)} and may take {_spell(optional)}; got {_spell(flags)}")
    options = "; ".join(f"{_spell(needed)} ({key})" for key, (_, needed, _) in _MODELS.items() if needed)
    raise ValueError(f"give --model, or the flags of one model: {options}")


def _spell(names: Any) -> str:
    return " ".join(f"--{name.replace('_', '-')}" for name in names) or "nothing"
