"""``jaxfields compare``."""

import pathlib
from typing import Annotated

import typer

from jaxfields.cli.running import Overwrite, numbers, one_or_each, progress_bar
from jaxfields.numerics.notices import collecting

OptionalPath = pathlib.Path | None


def compare(
    cases: Annotated[pathlib.Path, typer.Argument(metavar="CASES", help="A folder of images, or a CSV table.")],
    controls: Annotated[OptionalPath, typer.Argument(metavar="[CONTROLS]", help="The other folder.")] = None,
    paired: Annotated[
        bool, typer.Option("--paired", help="Pair images by their files' names, or by a table's pair column.")
    ] = False,
    groups: Annotated[
        tuple[str, str] | None, typer.Option(metavar="CASES CONTROLS", help="The groups' names; picks two of a table.")
    ] = None,
    spacing: Annotated[
        str | None, typer.Option(metavar="DX [DX]", help="The pixel's size in every image, in place of their own.")
    ] = None,
    lengths: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="SHORTEST LONGEST", help="In the spacing's unit. By default 1.4 to 8 pixels."),
    ] = None,
    level_lines: Annotated[bool, typer.Option("--level-lines", help="Remove offsets between scan lines.")] = False,
    mask_outliers: Annotated[bool, typer.Option("--mask-outliers", help="Leave out spikes and scars.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print only JSON, which holds everything.")] = False,
    csv: Annotated[OptionalPath, typer.Option(help="Write a table with a row for each image.")] = None,
    summary: Annotated[OptionalPath, typer.Option(help="Write the groups' table as CSV, or all as .json.")] = None,
    figure: Annotated[OptionalPath, typer.Option(help="Write the figure (.png, .pdf or .svg).")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Test whether two groups of images differ in texture.

    Give two folders with one region for each patient, or a CSV table with the columns file and group, and perhaps
    pair and spacing. A bad file is listed and left out, and the exit code is then 1. This is a research tool, and
    makes no diagnosis.

    \b
    jaxfields compare cases controls --csv images.csv --figure study.png
    jaxfields compare study.csv --paired --groups left right --summary study.json
    """
    import jaxfields as jf
    from jaxfields.cli.figures import check_figure, save_figure
    from jaxfields.io.atomic import check_writable, together

    taken = {cases.resolve()}
    for path in filter(None, (csv, summary, figure)):
        if path.resolve() in taken:
            raise ValueError(f"{path} is already the input or another output")
        taken.add(check_writable(path, overwrite).resolve())
    if figure is not None:
        check_figure(figure, overwrite)

    # The report lists the files that were left out, so the warning about them is needed only beside JSON.
    with progress_bar("Measuring") as progress, collecting() as notices:
        study = jf.compare(
            cases,
            controls,
            paired=paired,
            spacing=one_or_each(numbers("--spacing", spacing)),
            lengths=lengths,
            groups=groups,
            level_lines=level_lines,
            mask_outliers=mask_outliers,
            progress=progress,
        )
    for notice in notices:
        if as_json or notice.kind != "skipped-images":
            typer.echo(f"Warning: {notice}", err=True)
    typer.echo(study.to_json() if as_json else str(study))
    with together():
        if csv is not None:
            study.save(csv, "images", overwrite=overwrite)
        if summary is not None:
            study.save(summary, "groups", overwrite=overwrite)
    if figure is not None:
        from matplotlib.figure import Figure

        save_figure(figure, jf.plot.comparison(study, figure=Figure()), overwrite)
    if study.skipped:
        raise typer.Exit(1)
