"""``jaxfields restore``."""

import pathlib
from typing import Annotated

import typer

from jaxfields.cli.running import Overwrite, Spacing, numbers, one_or_each, progress_bar

OptionalPath = pathlib.Path | None


def restore(
    file: Annotated[pathlib.Path, typer.Argument(help="An image, a grid, a series or a volume.")],
    output: Annotated[pathlib.Path, typer.Argument(help="The mean: .npy, .tif, .png, .asc, .sdf or .gsf.")],
    model: Annotated[OptionalPath, typer.Option(help="A saved model. By default one is fitted to the data.")] = None,
    spacing: Spacing = None,
    noise: Annotated[float | None, typer.Option(help="The noise's standard deviation, if it is known.")] = None,
    deblur: Annotated[bool, typer.Option("--deblur", help="Undo the blur that the model has.")] = False,
    blur: Annotated[
        float | None, typer.Option(help="Undo a known Gaussian blur of this σ, in the spacing's unit.")
    ] = None,
    zoom: Annotated[int, typer.Option(help="Refine the grid by this factor.")] = 1,
    keep_measured: Annotated[bool, typer.Option("--keep-measured", help="Leave measured cells as they are.")] = False,
    samples: Annotated[int, typer.Option(min=0, help="How many posterior samples to write.")] = 0,
    seed: Annotated[int, typer.Option(help="Seed of the samples.")] = 0,
    select: Annotated[str | None, typer.Option(help="The column, array or page to read: a name or a number.")] = None,
    nodata: Annotated[float | None, typer.Option(help="A value that stands for missing data.")] = None,
    figure: Annotated[OptionalPath, typer.Option(help="The figure.  [default: NAME-figure.png]")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fill holes and remove noise; if asked, deblur and refine the grid.

    For OUTPUT = NAME.EXT it also writes NAME-std.EXT, any NAME-sample-1.EXT and so on, and a figure. Units and a
    georeference are kept, as far as the format holds them. OUTPUT.json records the model and the grid.

    \b
    jaxfields restore voids.tif filled.tif --keep-measured
    jaxfields restore scan.gsf fine.gsf --zoom 3 --samples 4
    """
    import jax
    import numpy as np

    import jaxfields as jf
    from jaxfields.cli.figures import check_figure, save_figure
    from jaxfields.io.atomic import check_writable, together
    from jaxfields.io.models import Json, document, read_document, write_document
    from jaxfields.io.write import Labels, check_format, write_array
    from jaxfields.numerics.checks import NON_NEGATIVE, as_number
    from jaxfields.numerics.white_noise import seed_key

    data, steps, key = (
        jf.read(file, select=select, nodata=nodata),
        one_or_each(numbers("--spacing", spacing)),
        seed_key(seed),
    )
    if data.spacing is None:
        raise ValueError(f"{file} holds scattered points, and restore needs a grid; use jaxfields.krige in Python")
    prior, saved = (None, {}) if model is None else read_document(model)
    nugget = None if noise is None else as_number("--noise", noise, NON_NEGATIVE) ** 2
    if nugget is None and "nugget" in saved and not keep_measured:
        nugget = as_number("the saved nugget", saved["nugget"], NON_NEGATIVE)
    labels = Labels(unit=data.unit, value_unit=data.value_unit, georeference=data.georeference)
    labels = labels if steps is None else Labels(unit=None, value_unit=data.value_unit, georeference=None)

    names = [
        output,
        *(output.with_stem(f"{output.stem}-{end}") for end in ("std", *(f"sample-{k + 1}" for k in range(samples)))),
    ]
    record, figure = output.with_name(f"{output.name}.json"), figure or output.with_name(f"{output.stem}-figure.png")
    check_format(output, jf.Grid(data.values.shape, steps or data.spacing), **labels)
    check_figure(figure, overwrite)
    for path in (*names, record, figure):
        if path.resolve() == file.resolve():
            raise ValueError(f"{path} is the input; choose another name for the output")
        check_writable(path, overwrite)

    with progress_bar("Restoring") as progress, together():
        restored = jf.restore(
            data, prior, steps, nugget, deblur if blur is None else blur, zoom, keep_measured=keep_measured
        )
        grid, first, files = restored.grid, None, dict[str, Json]()
        for number, path in enumerate(names):
            progress(number + 1, len(names) + 1)
            if number < 2:
                values = np.asarray((restored.mean, restored.variance**0.5)[number])
            else:
                values = np.asarray(restored.sample(jax.random.fold_in(key, number - 2)))
                first = values if first is None else first
            files[path.name] = write_array(path, values, grid, overwrite, **labels)
        units = {name: unit for name in ("unit", "value_unit") if isinstance(unit := labels.get(name), str)}
        settings: dict[str, Json] = {"shape": list(grid.shape), "spacing": list(grid.spacing), **units}
        content = document(restored.model, settings)
        content["restoration"] = {
            "nugget": float(np.mean(restored.nugget)),
            "blur": float(restored.blur),
            "files": files,
        }
        write_document(record, content, overwrite)
        save_figure(figure, restored.plot(first), overwrite)
    for notice in data.notices:
        typer.echo(f"Note: {notice}")
    typer.echo(f"{restored}\nWrote {', '.join(map(str, (*names, record, figure)))}")
