"""``jaxfields simulate``."""

import math
import pathlib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated

import typer

import jaxfields as jf
from jaxfields.cli.cluster import Distributed, join_cluster
from jaxfields.cli.running import Method, Overwrite, Shape, Spacing, numbers, one_or_each, progress_bar

if TYPE_CHECKING:
    from jaxfields.io.models import Json
    from jaxfields.workflows.recipes import Recipe

Flag = float | list[float]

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
    "self-affine": ("SelfAffine", ["hurst"], ["roll_off", "cut_off", "blur", "knee", "rms_height", "rms_slope"]),
}


def simulate(
    output: Annotated[
        pathlib.Path, typer.Argument(help="The file to write: .npy, .tif, .png (16 bits), .asc, .sdf, .gsf or .zarr.")
    ],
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
    periodic: Annotated[bool, typer.Option("--periodic", help="Draw a tile with no seam.")] = False,
    roll_off: Annotated[float | None, typer.Option(help="The wavelength beyond which the spectrum is flat.")] = None,
    cut_off: Annotated[float | None, typer.Option(help="The shortest wavelength.")] = None,
    blur: Annotated[float | None, typer.Option(help="The σ of a Gaussian blur.")] = None,
    knee: Annotated[str | None, typer.Option(help="Of the roll-off: smooth (the default) or sharp.")] = None,
    rms_height: Annotated[float | None, typer.Option(help="Of a self-affine field with a roll-off.")] = None,
    rms_slope: Annotated[float | None, typer.Option(help="Of a self-affine field with a cut-off or blur.")] = None,
    unit: Annotated[str | None, typer.Option(help="Of lengths and heights, such as um; .sdf and .gsf keep it.")] = None,
    distributed: Distributed = False,
) -> None:
    """Draw one field, from flags or from a saved model.

    OUTPUT.json records the model, grid and seed: give it to --model to draw the same field again. A model that
    `jaxfields analyze` saved brings its data's grid, mean, tilt and noise. A model with maps brings theirs.
    Otherwise the grid is 512 by 512. A .zarr store is written tile by tile, so it may be larger than memory; run
    the same command again to resume it.

    \b
    jaxfields simulate rough.png --hurst 0.3
    jaxfields simulate stripes.tif --hurst 0.5 --angle 30 --half-width 10
    jaxfields simulate tile.gsf --hurst 0.8 --roll-off 128 --cut-off 4 --rms-slope 0.1 --periodic --unit um
    jaxfields simulate twin.npy --model fitted.json --seed 7
    """
    in_tiles = output.suffix.lower() == ".zarr"
    if distributed and not in_tiles:
        raise ValueError("--distributed needs an output whose name ends in .zarr")
    if distributed:
        join_cluster()
    import numpy as np

    from jaxfields.io.atomic import check_writable, together
    from jaxfields.io.models import document, read_document, write_document
    from jaxfields.io.write import check_format, write_array
    from jaxfields.workflows.recipes import Recipe

    if half_width is not None and not 0 < half_width <= 90:
        raise ValueError(f"--half-width must be above 0 and at most 90 degrees; got {half_width:g}")
    degrees = {"angle": angle, "half_width": half_width}
    given: dict[str, Flag | str | None] = {name: value and math.radians(value) for name, value in degrees.items()}
    given |= {"hurst": one_or_each(numbers("--hurst", hurst)), "power": power, "length": length}
    given |= {"smoothness": smoothness, "intensity": intensity, "scale": scale, "knee": knee, "blur": blur}
    given |= {"roll_off": roll_off, "cut_off": cut_off, "rms_height": rms_height, "rms_slope": rms_slope}
    flags = {name: value for name, value in given.items() if value is not None}
    sizes, steps = numbers("--shape", shape, int), one_or_each(numbers("--spacing", spacing))
    saved: dict[str, Json] = {}
    if model is None or model in _MODELS:
        law = _from_flags(model, flags, numbers("--spacing", spacing), len(sizes) if sizes else 2)
    elif not pathlib.Path(model).exists():
        raise ValueError(f"--model must be a file, or one of {', '.join(_MODELS)}; got {model!r}")
    elif flags:
        raise ValueError(f"a saved model takes no {_spell(flags)}; edit the file instead")
    else:
        law, saved = read_document(model)
    if unit and saved.get("unit") not in (None, unit):
        raise ValueError(f"the saved model is in {saved['unit']}, and --unit does not convert it; leave --unit out")
    saved |= {"unit": unit, "value_unit": saved.get("value_unit", unit)} if unit else {}
    recipe = Recipe.combine(law, saved, shape=sizes, spacing=steps, seed=seed, method=method, periodic=periodic)
    if in_tiles:
        return _write_in_tiles(output, law, recipe)

    record = output.with_name(f"{output.name}.json")
    check_format(output, recipe.grid, **recipe.labels)
    for path in (output, record):
        check_writable(path, overwrite)
    with progress_bar("Drawing") as progress:
        plan = recipe.plan(law)
        values = np.asarray(recipe.draw(law, plan, progress=progress))
    with together():
        extras = write_array(output, values, recipe.grid, overwrite, **recipe.labels)
        write_document(record, document(law, {**recipe.record(), **extras}), overwrite)
    size = "×".join(map(str, values.shape))
    typer.echo(f"Wrote {output} and {record}: {type(law).__name__}, {size}, seed {recipe.seed}, method {plan.method}")
    if seed is None and saved.get("release", jf.__version__) != jf.__version__:
        typer.echo(f"{model} is from release {saved['release']}: the law is the same, but the seed's field may differ")
    if isinstance(law, jf.Mapped) and max(values.shape) >= 16:
        typer.echo(f"It misses the spectrum by a factor of {jf.spectrum_miss(law, values, recipe.grid.spacing):.2f}")


def _write_in_tiles(output: pathlib.Path, law: "jf.Model", recipe: "Recipe") -> None:
    if recipe.periodic:
        raise ValueError("a .zarr store holds a window on an unbounded field, so it cannot be periodic")
    if recipe.mean is not None or recipe.slope is not None or recipe.nugget:
        typer.echo("Note: the field is the model's alone, without the saved mean, tilt and noise", err=True)
    with progress_bar("Drawing") as progress:
        jf.write_field(output, law, recipe.grid, recipe.seed, progress=progress)
    typer.echo(f"Wrote {output}: {type(law).__name__}, {'×'.join(map(str, recipe.grid.shape))}, seed {recipe.seed}")


def _from_flags(
    name: str | None, flags: Mapping[str, Flag | str], spacing: list[float] | None, ndim: int
) -> "jf.Model":
    import numpy as np

    for candidate in _MODELS if name is None else [name]:
        kind, needed, optional = _MODELS[candidate]
        if (flags or name) and set(needed) <= set(flags) <= {*needed, *optional}:
            rms = {key.removeprefix("rms_"): value for key, value in flags.items() if key.startswith("rms_")}
            if len(rms) > 1:
                raise ValueError("give --rms-height or --rms-slope, and not both")
            own = {key: value for key, value in flags.items() if not key.startswith("rms_")}
            if kind == "SelfAffine" and np.max(own["hurst"]) <= 0 and not {"cut_off", "blur"} & own.keys():
                own["cut_off"] = np.broadcast_to(2 * np.array(spacing or 1.0), ndim).tolist()  # the grid's band limit
            law = getattr(jf, kind)(**own, **({"step": spacing[0]} if kind == "FGN" and spacing else {}))
            return law.with_rms(**rms, ndim=ndim) if rms else law
    if name is not None:
        raise ValueError(f"{name} needs {_spell(needed)} and may take {_spell(optional)}; got {_spell(flags)}")
    options = "; ".join(f"{_spell(needed)} ({key})" for key, (_, needed, _) in _MODELS.items() if needed)
    raise ValueError(f"give --model, or the flags of one model: {options}")


def _spell(names: Iterable[str]) -> str:
    return " ".join(f"--{name.replace('_', '-')}" for name in names) or "nothing"
