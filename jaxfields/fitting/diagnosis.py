"""Plain warnings about a fit."""

from typing import Any

import numpy as np

from jaxfields.analysis.significance import rounding_warning
from jaxfields.models.afbf import known_values
from jaxfields.models.angles.base import AngleFunction

_UNDETERMINED = 0.15


def diagnose(result: Any) -> tuple[str, ...]:
    observed, found = result.observed, []
    values, fitted = np.asarray(observed.values, float), np.asarray(result.fitted, float)
    usable = np.isfinite(fitted)
    if not result.converged:
        found.append(f"The fit did not converge in {result.steps} steps. Try fewer parameters, or raise max_steps.")
    if result.p_value < 1e-3 and usable.any():
        misfit = np.sqrt(np.mean((fitted / values - 1)[usable] ** 2))
        found.append(
            f"The model does not describe the data to within sampling error: it misses the variogram by {misfit:.1%} "
            "(root mean square). The parameters summarise these lags only, and their errors leave out the misfit."
        )
    if observed._blocks is None:
        found.append("The variogram was not measured by empirical_variogram, so the fit has no standard errors.")
    if (np.asarray(observed.counts) > 0)[~usable].any():
        found.append("The data do not vary at some lags, which were left out.")
    found += _hurst_warnings(result)
    if observed._rounding is not None and not float(result.nugget) > 0 and usable.any():
        found += rounding_warning(float(observed._rounding) * (2 * observed.order - 1) / values[usable].min())
    return tuple(found)


def _hurst_warnings(result: Any) -> list[str]:
    hurst = getattr(result.model, "hurst", None)
    if hurst is None:
        names = [name for name, _, error in result._rows() if name.endswith("hurst") and error > _UNDETERMINED]
        return [f"The data hardly determine {name}: its standard error is above {_UNDETERMINED}." for name in names]
    found = []
    if isinstance(hurst, AngleFunction):
        unsure = undetermined_angles(result)
        hurst = known_values(hurst)
        if unsure.any():
            where = "any direction" if unsure.all() else _arcs(unsure)
            found.append(f"The data do not determine h at {where}: its standard error is above {_UNDETERMINED}.")
    elif np.max(np.asarray(result.stderr.hurst)) > _UNDETERMINED:
        found.append(f"The data hardly determine the Hurst index: its standard error is above {_UNDETERMINED}.")
    if np.max(np.asarray(hurst)) > 0.985:
        found.append("The fitted H reached 1: at these lags, in some direction, the data are too smooth to be fractal.")
    if np.min(np.asarray(hurst)) < 0.015:
        found.append("The fitted H reached 0: at these lags, in some direction, the data look like noise.")
    return found


def undetermined_angles(result: Any) -> np.ndarray:
    """For each degree from −90 to 89, whether the fit leaves h open there."""
    return result.band("hurst", np.radians(np.arange(-90, 90))).stderr > _UNDETERMINED


def _arcs(chosen: np.ndarray) -> str:
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2) - 90
    return ", ".join(f"{start}° to {end}°" for start, end in edges)
