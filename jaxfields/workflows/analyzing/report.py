"""An analysis as JSON, as text and as a row of a table. docs/commands.md describes the members."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxfields.io.models import Json, document
from jaxfields.models.spectra.self_affine import SelfAffine
from jaxfields.workflows.analyzing.directions import Stripes, direction_name
from jaxfields.workflows.analyzing.findings import Fitted
from jaxfields.workflows.model_selection.lags import DIRECTIONS
from jaxfields.workflows.model_selection.regimes import Estimate
from jaxfields.workflows.tables import csv_text

if TYPE_CHECKING:
    from jaxfields.workflows.analyzing.analysis import Analysed, Analysis

VERSION = 1
_VISIBLE_RATIO = 1.15  # of the rms roughness in two directions
_LENGTHS = ("roll_off", "cut_off", "blur", "noise")
# New columns go at the end, since programs may count them.
_COLUMNS = {
    **{name: (name,) for name in ("file", "hurst", "hurst_stderr", "kind", "scale_min", "scale_max", "unit")},
    **{
        f"hurst_{name.replace(' ', '_')}": ("by_direction", name, "hurst")
        for name in map(direction_name, DIRECTIONS[2])
    },
    "stripes_degrees": ("orientation", "stripes_degrees"),
    "coherency": ("orientation", "coherency"),
    "isotropy_p_value": ("isotropy", "p_value"),
    "model": ("fit", "model", "type"),
    "fit_p_value": ("fit", "p_value"),
    **{name: (name,) for name in ("warnings", "notices", "error", "version")},
    **{name + end: (name, part) for name in _LENGTHS for end, part in (("", "value"), ("_stderr", "stderr"))},
    **{name: (name,) for name in ("value_unit", "match", "remarks")},
}


def record(found: "Analysis", source: "Analysed", fitted: Fitted | None) -> dict[str, Json]:
    data, stripes = source.measurement, found.orientation
    members = {
        "version": VERSION,
        "file": source.name,
        "shape": data.values.shape,
        "spacing": data.spacing,
        "unit": data.unit,
        "missing": int(np.isnan(data.values).sum()),
        **{name: getattr(found, name) for name in ("hurst", "hurst_stderr", "kind", "scale_min", "scale_max")},
        "by_direction": {
            name: {"hurst": value, "stderr": error} for name, (value, error) in found.by_direction.items()
        },
        "orientation": stripes and {**stripes._asdict(), "words": stripes.words},
        "isotropy": found.isotropy,
        "fit": fitted
        and {
            "model": document(fitted.model)["model"],
            **{name: getattr(fitted, name) for name in ("parameters", "converged", "p_value")},
        },
        "notices": data.notices,
        "warnings": found.warnings,
        "warning_kinds": [warning.kind for warning in found.warnings],
        "value_unit": data.value_unit,
        **{name: getattr(found, name) for name in (*_LENGTHS, "regimes", "match", "remarks", "by_scale")},
        "principal_axes": found.principal_axes
        and {**found.principal_axes._asdict(), "words": found.principal_axes.words},
    }
    return {name: _plain(value) for name, value in members.items()}


def _plain(value: object) -> Json:
    """As JSON can hold it, which has no NaN."""
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str):
        return value and str(value)
    number = np.asarray(value).item()
    return number if math.isfinite(number) else None


def table(records: Sequence[Mapping[str, Json]]) -> str:
    def cell(value: Json, path: tuple[str, ...]) -> Json:
        for key in path:
            value = value.get(key) if isinstance(value, Mapping) else None
        return value

    return csv_text(
        _COLUMNS, ([cell({"version": VERSION, **row}, path) for path in _COLUMNS.values()] for row in records)
    )


def summary(found: "Analysis", source: "Analysed", fitted: Fitted | None) -> tuple[str, list[tuple[str, str]]]:
    """The report's title, and its labelled rows."""
    data = source.measurement
    layout = "×".join(map(str, data.values.shape))
    if data.spacing is None:
        layout += " scattered points"
    else:
        layout += f" points, spacing {'×'.join(f'{step:.4g}' for step in data.spacing)}{_spaced(data.unit)}"
    layout += f", values in {data.value_unit}" * bool(data.value_unit)
    missing = np.isnan(data.values).sum()
    title = f"{source.name or 'Data'}: {layout}" + (f", {missing:,} missing" if missing else "")
    rows = [*_roughness(found, data.unit, data.value_unit), *_directions(found), *_model(fitted)]
    rows += [("Found", remark) for remark in found.remarks]
    rows += [*(("Note", notice) for notice in data.notices), *(("Warning", warning) for warning in found.warnings)]
    return title, rows


def _spaced(unit: str | None) -> str:
    return f" {unit}" if unit else ""


def _with_error(estimate: Estimate) -> str:
    """To the second digit of the error."""
    value, error = estimate
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.3g} ± unknown"
    decimals = 1 - math.floor(math.log10(error))
    if -3 <= decimals <= 5:
        return " ± ".join(f"{round(number, decimals):.{max(decimals, 0)}f}" for number in estimate)
    return f"{value:.3g} ± {error:.2g}"


def _roughness(found: "Analysis", unit: str | None, value_unit: str | None) -> Iterator[tuple[str, str]]:
    scales = "wavelengths" if isinstance(found.model, SelfAffine) else "lags"
    headline = _with_error(Estimate(found.hurst, found.hurst_stderr)) + ", as a noise" * (found.kind == "noise")
    if any(warning.kind == "no-power-law" for warning in found.warnings):
        slopes = ". These slopes, at the finest scales, serve for comparisons:" * bool(found.by_direction)
        yield "Hurst index", f"none: see the warning{slopes}"
    else:
        yield (
            "Hurst index",
            f"{headline}, at {scales} from {found.scale_min:.3g} to {found.scale_max:.4g}{_spaced(unit)}",
        )
    for name, estimate in found.by_direction.items():
        yield "  along", f"{_with_error(estimate)}  {name}"
    if found.by_scale:
        edges = f"from {found.by_scale[0].shortest:.3g} to {found.by_scale[-1].longest:.4g}{_spaced(unit)}"
        yield "  by octave", f"{'  '.join(f'{octave.hurst:.2f}' for octave in found.by_scale)}  ({edges})"
    meanings = (
        ("Roll-off", found.roll_off, unit, "longer waves fall short of the power law"),
        ("Cut-off", found.cut_off, unit, "shorter waves are absent"),
        ("Blur", found.blur, unit, "a Gaussian's σ"),
        ("Noise", found.noise, value_unit, "rms"),
    )
    for label, length, its_unit, meaning in meanings:
        if length is not None:
            yield label, f"{_with_error(length)}{_spaced(its_unit)} ({meaning})"


def _directions(found: "Analysis") -> Iterator[tuple[str, str]]:
    if (axes := found.principal_axes) is not None:
        yield (
            "Orientation",
            f"{axes.words}; the principal axes hold {', '.join(f'{share:.0%}' for share in axes.shares)} of the power",
        )
    if (stripes := found.orientation) is not None:
        angle = f"{stripes.stripes_degrees:.0f}° anticlockwise from horizontal"
        yield "Orientation", f"{stripes.words} ({angle}, coherency {stripes.coherency:.2f})"
    if found.isotropy is not None and math.isfinite(p_value := float(found.isotropy.p_value)):
        yield "Isotropy", _isotropy(p_value, stripes)


def _isotropy(p_value: float, stripes: Stripes | None) -> str:
    """A large image rejects isotropy for a difference that nobody could see, so the size comes first."""
    test = f"p = {p_value:.2g}" if p_value >= 1e-3 else "p < 0.001"
    if p_value >= 0.05:
        return f"not rejected at 5% ({test})"
    if stripes is None or not stripes.coherency < 1:
        return f"rejected at 5% ({test})"
    # The structure tensor's eigenvalues are as 1 ± coherency.
    ratio = math.sqrt((1 + stripes.coherency) / (1 - stripes.coherency))
    if ratio < _VISIBLE_RATIO:
        return f"nearly isotropic: the directions differ in roughness by {ratio - 1:.0%} ({test})"
    return f"rejected: {ratio:.2f} times as rough across the stripes as along them ({test})"


def _model(fitted: Fitted | None) -> Iterator[tuple[str, str]]:
    if fitted is None:
        return
    model = fitted.model
    if isinstance(model, SelfAffine):
        features = {
            "an amplitude that varies with direction": not model.topothesy.is_constant,
            "an H that varies with direction": not model.hurst.is_constant,
            "detail": model.detail is not None,
            "grooves": model.detail is not None and model.detail.grooves is not None,
        }
        present = ", ".join(name for name, there in features.items() if there)
        yield "Model", f"SelfAffine{', with ' * bool(present)}{present}"
        return
    yield "Model", f"{type(model).__name__} (goodness of fit p = {fitted.p_value:.2g})"
    width = max(map(len, fitted.parameters))
    yield from (("", f"{name:{width}}  {_with_error(estimate)}") for name, estimate in fitted.parameters.items())
