"""Plain warnings about a fit."""

from typing import TYPE_CHECKING

import numpy as np

from jaxfields.models.afbf import PolarModel, probed_values
from jaxfields.models.angles.base import AngleFunction
from jaxfields.models.base import Model
from jaxfields.models.operator_scaling import OperatorScaling
from jaxfields.numerics.notices import Notice

if TYPE_CHECKING:
    from jaxfields.fitting.result import FitResult

# With this standard error, a 95% interval covers more than half of the range of H.
_UNDETERMINED = 0.15
_TOO_LARGE = f"its standard error is above {_UNDETERMINED}."
# A Hurst series is held within [0.01, 0.99], so an H this near an end has reached it.
_EDGE = 0.015
# A true model is rejected once in a thousand fits.
_REJECTED = 1e-3


def diagnose(result: "FitResult") -> tuple[Notice, ...]:
    found = []
    if not result.converged:
        text = f"The fit did not converge in {result.steps} steps. Try fewer parameters, another start or max_steps."
        found.append(Notice("not-converged", text))
    fitted, rejected = np.asarray(result.fitted, float), bool(result.p_value < _REJECTED)
    found += result.observed.fit_notices(fitted, float(result.nugget), rejected)
    if rejected and not np.isclose(result.observed.unit_length(), 1) and (mend := _unit_free_form(result.model)):
        text = f"This family is equally rough in all directions at a lag of 1, so it depends on the unit. Give {mend}."
        found.append(Notice("unit-dependent", text))
    return (*found, *_hurst_notices(result))


def _unit_free_form(model: Model) -> str:
    """What a family lacks, if a change of the unit of length leads out of it."""
    if isinstance(model, OperatorScaling) and not np.ndim(model.scale):
        return "a scale for each axis"
    hurst, topothesy = getattr(model, "hurst", None), getattr(model, "topothesy", None)
    if isinstance(hurst, AngleFunction) and isinstance(topothesy, AngleFunction):
        return "a topothesy that varies as h does" if topothesy.is_constant and not hurst.is_constant else ""
    return ""


def _hurst_notices(result: "FitResult") -> list[Notice]:
    hurst = getattr(result.model, "hurst", None)
    unsure = [name for name, _, error in result.rows() if "hurst" in name and error > _UNDETERMINED]
    if hurst is None:
        return [Notice("undetermined", f"The data hardly determine {name}: {_TOO_LARGE}") for name in unsure]
    found = []
    if isinstance(hurst, AngleFunction) and not hurst.is_constant and isinstance(result.model, PolarModel):
        angles = undetermined_angles(result)
        if angles.any():
            where = "any direction" if angles.all() else _arcs(angles)
            found.append(Notice("undetermined", f"The data do not determine h at {where}: {_TOO_LARGE}"))
    elif unsure:
        found.append(Notice("undetermined", f"The data hardly determine the Hurst index: {_TOO_LARGE}"))
    if callable(hurst) and not isinstance(hurst, AngleFunction):  # a local model's map
        return found
    values = np.asarray(probed_values(hurst) if isinstance(hurst, AngleFunction) else hurst)
    # A roll-off keeps the variance finite, so that H may pass 1.
    if values.max() > 1 - _EDGE and getattr(result.model, "roll_off", None) is None:
        text = "The fitted H reached 1: at these lags, in some direction, the data are too smooth to be fractal."
        found.append(Notice("too-smooth", text))
    if values.min() < _EDGE:
        text = "The fitted H reached 0: at these lags, in some direction, the data look like noise."
        found.append(Notice("too-rough", text))
    return found


def undetermined_angles(result: "FitResult") -> np.ndarray:
    """For each degree from −90 to 89, whether the fit leaves h open there."""
    return result.band("hurst", np.radians(np.arange(-90, 90))).stderr > _UNDETERMINED


def _arcs(chosen: np.ndarray) -> str:
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2) - 90
    return ", ".join(f"{start}° to {end}°" for start, end in edges)
