"""The files that ``jaxfields analyze`` writes for each input."""

import pathlib

from jaxfields.cli.figures import check_figure, save_figure
from jaxfields.io.atomic import check_writable
from jaxfields.numerics.white_noise import seed_key
from jaxfields.workflows.analyzing.analysis import Analysis
from jaxfields.workflows.look_alike import look_alike

OptionalPath = pathlib.Path | None


def plan_outputs(
    files: list[pathlib.Path],
    mask: OptionalPath,
    figure: OptionalPath,
    model: OptionalPath,
    table: OptionalPath,
    overwrite: bool,
) -> list[tuple[OptionalPath, OptionalPath]]:
    """The figure's and the model's path for each file, checked before any work starts."""

    def named(template: OptionalPath, file: pathlib.Path) -> OptionalPath:
        return template and pathlib.Path(str(template).replace("{name}", file.stem))

    outputs = [(named(figure, file), named(model, file)) for file in files]
    paths = [path for path in (table, *(path for pair in outputs for path in pair)) if path is not None]
    taken = {file.resolve(): "an input" for file in (*files, mask) if file is not None}
    for path in paths:
        if path.resolve() in taken:
            raise ValueError(f"{path} is already {taken[path.resolve()]}; with many files, use {{name}} in the path")
        taken[path.resolve()] = "another output"
        check_writable(path, overwrite)
    for figure_path, _ in outputs:
        if figure_path is not None:
            check_figure(figure_path, overwrite)
    return outputs


def write_outputs(found: Analysis, figure: OptionalPath, model: OptionalPath, match: str, overwrite: bool) -> None:
    if figure is not None:
        from jaxfields.plot.pages import report

        twin = None if match == "spectrum" else look_alike(seed_key(0), found, match)
        save_figure(figure, report(found, twin), overwrite)
    if model is not None:
        found.save_model(model, match=match, overwrite=overwrite)
