"""A survey as JSON, as text and as a row of a table. docs/commands.md describes the members."""

import csv
import io
import math
import pathlib
from typing import Any

import numpy as np

from jaxfields.fitting.result import FitResult
from jaxfields.io.models import document
from jaxfields.io.read import Measurement
from jaxfields.workflows.survey import Stripes, Survey

VERSION = 1
_DIRECTION_NAMES: dict[tuple[int, ...], str] = {
    (1, 0): "vertical",
    (0, 1): "horizontal",
    (1, 1): "falling diagonal",
    (1, -1): "rising diagonal",
}
_COLUMNS = {
    **{name: (name,) for name in ("file", "hurst", "hurst_stderr", "kind", "scale_min", "scale_max", "unit")},
    **{f"hurst_{name.replace(' ', '_')}": ("by_direction", name, "hurst") for name in _DIRECTION_NAMES.values()},
    "stripes_degrees": ("orientation", "stripes_degrees"),
    "coherency": ("orientation", "coherency"),
    "isotropy_p_value": ("isotropy", "p_value"),
    "model": ("fit", "model", "type"),
    "fit_p_value": ("fit", "p_value"),
    **{name: (name,) for name in ("warnings", "notices", "error", "version")},
}


def record(path: pathlib.Path, data: Measurement, survey: Survey) -> dict[str, Any]:
    by_direction = {
        _DIRECTION_NAMES.get(way) or f"axis {way.index(1)}": {
            "hurst": float(found.hurst),
            "stderr": float(found.stderr),
        }
        for way, found in survey.by_direction.items()
    }
    stripes = survey.orientation
    return _finite(
        {
            "version": VERSION,
            "file": str(path),
            "shape": list(data.values.shape),
            "spacing": data.spacing and list(data.spacing),
            "unit": data.unit,
            "missing": int(np.isnan(data.values).sum()),
            "hurst": survey.hurst,
            "hurst_stderr": survey.hurst_stderr,
            "kind": survey.kind,
            "scale_min": survey.lengths[0],
            "scale_max": survey.lengths[1],
            "by_direction": by_direction,
            "orientation": stripes and {**stripes._asdict(), "words": _words(stripes)},
            "isotropy": survey.isotropy and survey.isotropy._asdict(),
            "fit": survey.fit and _fit_record(survey.fit),
            "notices": list(data.notices),
            "warnings": survey.warnings,
        }
    )


def _fit_record(result: FitResult) -> dict[str, Any]:
    parameters = {name: {"value": value, "stderr": error} for name, value, error in result.rows()}
    return {
        "model": document(result.model)["model"],
        "parameters": parameters,
        "converged": bool(result.converged),
        "p_value": float(result.p_value),
    }


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _words(stripes: Stripes) -> str:
    if not stripes.coherency >= 0.1:
        return "no clear direction"
    degrees = stripes.stripes_degrees
    slope = "rising to the right" if degrees > 0 else "falling to the right"
    way = "near-horizontal" if abs(degrees) < 22.5 else "near-vertical" if abs(degrees) > 67.5 else f"diagonal, {slope}"
    strength = "weak" if stripes.coherency < 0.25 else "clear" if stripes.coherency < 0.6 else "strong"
    return f"{strength} stripes, {way}"


def text(record: dict[str, Any]) -> list[str]:
    def number(value: float | None, style: str) -> str:
        return "unknown" if value is None else format(value, style)

    def estimate(value: float | None, error: float | None, style: str = ".3f") -> str:
        return f"{number(value, style)} ± {number(error, '.2g')}"

    unit = f" {record['unit']}" if record["unit"] else ""
    size = "×".join(map(str, record["shape"]))
    steps = "scattered points" if record["spacing"] is None else "×".join(f"{step:.4g}" for step in record["spacing"])
    layout = f"{size} {steps}" if record["spacing"] is None else f"{size} points, spacing {steps}{unit}"
    rows = [
        (
            "Hurst index",
            estimate(record["hurst"], record["hurst_stderr"]) + ", as a noise" * (record["kind"] == "noise"),
        ),
        ("Scales used", f"{record['scale_min']:.4g} to {record['scale_max']:.4g}{unit}"),
        *(("  along", f"{estimate(*found.values())}  {name}") for name, found in record["by_direction"].items()),
    ]
    if stripes := record["orientation"]:
        angle = f"{number(stripes['stripes_degrees'], '.0f')}° anticlockwise from horizontal"
        rows.append(("Orientation", f"{stripes['words']} ({angle}, coherency {number(stripes['coherency'], '.2f')})"))
    if (p_value := (record["isotropy"] or {}).get("p_value")) is not None:
        rows.append(("Isotropy", f"{'rejected' if p_value < 0.05 else 'not rejected'} at 5% (p = {p_value:.2g})"))
    if fit := record["fit"]:
        rows.append(("Model", f"{fit['model']['type']} (goodness of fit p = {number(fit['p_value'], '.2g')})"))
        width = max(map(len, fit["parameters"]))
        rows += [
            ("", f"{name:{width}}  {estimate(found['value'], found['stderr'], '.4g')}")
            for name, found in fit["parameters"].items()
        ]
    rows += [*(("Note", note) for note in record["notices"]), *(("Warning", note) for note in record["warnings"])]
    missing = f", {record['missing']:,} missing" if record["missing"] else ""
    return [f"{record['file']}: {layout}{missing}", *(f"{label:13} {content}" for label, content in rows)]


def table(records: list[dict[str, Any]]) -> str:
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(_COLUMNS)
    writer.writerows([_cell({"version": VERSION} | record, path) for path in _COLUMNS.values()] for record in records)
    return output.getvalue()


def _cell(value: Any, path: tuple[str, ...]) -> Any:
    for key in path:
        value = (value or {}).get(key)
    if isinstance(value, float):
        return float(f"{value:.6g}")
    value = " ".join(value) if isinstance(value, list) else value
    # A spreadsheet would run these as formulas, or turn them into numbers or dates.
    formula = isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n"))
    numeric = isinstance(value, str) and value and not value.strip("0123456789.,:/-eE% ")
    return f"'{value}" if formula or numeric else value
