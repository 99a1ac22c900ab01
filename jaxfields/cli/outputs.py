"""The files that ``jaxfields analyze`` writes for each input."""

import pathlib
from typing import Any

import numpy as np

from jaxfields.cli import reports
from jaxfields.cli.figures import check_figure, save_figure
from jaxfields.io.atomic import check_writable
from jaxfields.io.models import document, write_document
from jaxfields.io.read import Measurement
from jaxfields.workflows.recipes import plane_slope
from jaxfields.workflows.survey import Survey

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


def write_outputs(
    record: dict[str, Any],
    data: Measurement,
    survey: Survey,
    figure: OptionalPath,
    model: OptionalPath,
    overwrite: bool,
) -> None:
    if figure is not None:
        from jaxfields.plot.pages import survey_page

        title, *lines = reports.text(record)
        save_figure(figure, survey_page(title, data, survey, lines), overwrite)
    if model is not None:
        if survey.fit is None:
            raise ValueError("no model was fitted, so none was saved")
        simulation: dict[str, Any] = {"mean": float(np.nanmean(data.values)), "nugget": float(survey.fit.nugget)}
        if data.points is None:
            simulation |= {"shape": record["shape"], "spacing": record["spacing"]}
            simulation["slope"] = plane_slope(data.values, record["spacing"])
        else:
            step = float(survey.fit.observed.unit_length())
            sizes = np.clip(np.ptp(data.points, axis=0) / step, 2, 2048 if data.points.shape[1] < 3 else 128)
            simulation |= {"shape": sizes.astype(int).tolist(), "spacing": step}
        write_document(model, document(survey.fit.model, simulation), overwrite)
