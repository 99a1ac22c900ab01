"""``jaxfields analyze``."""

import functools
import json
import pathlib
from typing import TYPE_CHECKING, Annotated, cast

import typer

from jaxfields.cli.running import (
    USER_ERRORS,
    Match,
    Overwrite,
    Spacing,
    error_text,
    numbers,
    one_or_each,
    progress_bar,
    report_error,
)

if TYPE_CHECKING:
    from jaxfields.io.models import Json
    from jaxfields.io.read import DecimalMark, Layout

OptionalPath = pathlib.Path | None


def analyze(
    files: Annotated[list[pathlib.Path], typer.Argument(metavar="FILE...", help="Images, grids, series or points.")],
    region: Annotated[
        str | None,
        typer.Option(metavar="START STOP ...", help="Indices to keep along each axis, rows first; STOP is left out."),
    ] = None,
    mask: Annotated[
        OptionalPath, typer.Option(help="A file whose non-zero places are used. Its own geometry places it.")
    ] = None,
    spacing: Spacing = None,
    model: Annotated[
        str,
        typer.Option(help="auto lets the data choose. Or fit afbf, fbf, elementary, operator-scaling or none."),
    ] = "auto",
    nugget: Annotated[bool, typer.Option("--nugget", help="Fit white noise, even if none is plain.")] = False,
    kind: Annotated[str, typer.Option(help="Whether a series is a path, or a noise (increments).")] = "auto",
    select: Annotated[str | None, typer.Option(help="The column, array or page to read: a name or a number.")] = None,
    layout: Annotated[str | None, typer.Option(help="What a text file holds: matrix, series or xyz.")] = None,
    decimal: Annotated[str | None, typer.Option(help="A text file's decimal mark: . or ,")] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print only JSON: an object, or a list for many files.")
    ] = False,
    csv: Annotated[OptionalPath, typer.Option(help="Write a table with a row for each file.")] = None,
    figure: Annotated[OptionalPath, typer.Option(help="Write a one-page figure (.png, .pdf or .svg).")] = None,
    save_model: Annotated[OptionalPath, typer.Option(help="Write the fitted model, for `jaxfields simulate`.")] = None,
    overwrite: Overwrite = False,
    match: Match = "spectrum",
    nodata: Annotated[float | None, typer.Option(help="A value that stands for missing data.")] = None,
    level_lines: Annotated[bool, typer.Option("--level-lines", help="Remove offsets between scan lines.")] = False,
    mask_outliers: Annotated[bool, typer.Option("--mask-outliers", help="Leave out spikes and scars.")] = False,
    robust: Annotated[bool, typer.Option("--robust", help="Fit the robust variogram, not the spectrum.")] = False,
    wavelengths: Annotated[
        str | None, typer.Option(metavar="SHORTEST LONGEST", help="Measure H between these, in the spacing's unit.")
    ] = None,
    label: Annotated[float | None, typer.Option(help="Use only the places where the mask has this value.")] = None,
) -> None:
    """Measure the roughness and orientation of data, and fit a model.

    One file gives a report. Many give one CSV table, printed unless --csv or --json is given; a bad file gets an
    error in its row, and the exit code is 1. With many files, put {name} in the paths of --figure and --save-model.

    \b
    jaxfields analyze bone.png --figure bone-report.png --save-model bone.json
    jaxfields analyze scans/*.tif --csv table.csv
    """
    import jaxfields as jf
    from jaxfields.cli.outputs import plan_outputs, write_outputs
    from jaxfields.cli.selecting import restrict
    from jaxfields.io.atomic import atomic_file
    from jaxfields.io.masks import masked
    from jaxfields.numerics.checks import check_choice
    from jaxfields.workflows.analyzing import report
    from jaxfields.workflows.analyzing.analysis import MATCHES
    from jaxfields.workflows.analyzing.analyze import check_options

    check_options(model, kind)
    check_choice("--match", match, MATCHES)
    bounds, steps = numbers("--region", region, int), one_or_each(numbers("--spacing", spacing))
    span = numbers("--wavelengths", wavelengths)
    if label is not None and mask is None:
        raise ValueError("--label chooses among the values of a mask, so it needs --mask")
    outputs = plan_outputs(files, mask, figure, save_model, csv, overwrite)
    keep = None if mask is None else jf.read(mask)
    holds, mark = cast("Layout | None", layout), cast("DecimalMark | None", decimal)  # read checks them
    analyze_data = functools.partial(
        jf.analyze,
        model=model,
        kind=kind,
        nugget=nugget,
        level_lines=level_lines,
        mask_outliers=mask_outliers,
        robust=robust,
    )
    records: list[dict[str, Json]] = []
    found = None
    with progress_bar("Analysing") as progress:
        for path, (figure_path, model_path) in zip(files, outputs, strict=True):
            try:
                data = jf.read(path, select=select, layout=holds, decimal=mark, nodata=nodata)
                data = restrict(data if keep is None else masked(data, keep, label), bounds)
                found = analyze_data(data, steps, wavelengths=span).named(str(path))
                records.append(found.to_dict())
            except USER_ERRORS as error:
                records.append({"file": str(path), "error": error_text(error).removeprefix(f"{path}: ")})
            else:
                try:
                    write_outputs(found, figure_path, model_path, match, overwrite)
                except USER_ERRORS as error:
                    records[-1]["error"] = error_text(error)
            if "error" in records[-1]:
                report_error(f"{path}: {records[-1]['error']}")
            if len(files) > 1:
                progress(len(records), len(files))

    if as_json:
        typer.echo(json.dumps(records if len(files) > 1 else records[0], indent=2, allow_nan=False))
    elif len(files) == 1 and found is not None:
        typer.echo(str(found))
    elif len(files) > 1 and csv is None:
        typer.echo(report.table(records), nl=False)
    if csv is not None:
        with atomic_file(csv, overwrite) as file:
            file.write(report.table(records).encode("utf-8-sig", "replace"))  # Excel needs the mark
    if any("error" in record for record in records):
        raise typer.Exit(1)
