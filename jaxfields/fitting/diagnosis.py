"""Plain warnings about a fit."""

from typing import Any

import numpy as np

from jaxfields.analysis.significance import rounding_warning
from jaxfields.models.afbf import known_values
from jaxfields.models.angles.base import AngleFunction

_UNDETERMINED = 0.15


def diagnose(result: Any) -> tuple[str, ...]:
    if result.converged.ndim:
        raise ValueError("this is a batch of fits; take one with jax.tree.map(lambda leaf: leaf[i], result)")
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
    if observed._rounding is not None and not result.nugget > 0 and usable.any():
        found += rounding_warning(float(observed._rounding) * (2 * observed.order - 1) / values[usable].min())
    return tuple(found)


def _hurst_warnings(result: Any) -> list[str]:
    hurst = getattr(result.model, "hurst", None)
    if hurst is None:
        return []
    found = []
    if isinstance(hurst, AngleFunction):
        theta = np.linspace(-np.pi / 2, np.pi / 2, 180, endpoint=False)
        unsure = result.band("hurst", theta).stderr > _UNDETERMINED
        hurst = known_values(hurst)
        if unsure.any():
            where = "any direction" if unsure.all() else _arcs(np.degrees(theta), unsure)
            found.append(f"The data do not determine h at {where}: its standard error is above {_UNDETERMINED}.")
    elif np.max(np.asarray(result.stderr.hurst)) > _UNDETERMINED:
        found.append(f"The data hardly determine the Hurst index: its standard error is above {_UNDETERMINED}.")
    if np.max(np.asarray(hurst)) > 0.985:
        found.append("The Hurst index reached 1: at these lags the data are smoother than any fractal field.")
    if np.min(np.asarray(hurst)) < 0.015:
        found.append("The Hurst index reached 0: at these lags the data look like noise, in some direction at least.")
    return found


def _arcs(degrees: np.ndarray, chosen: np.ndarray) -> str:
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    return ", ".join(f"{degrees[start]:.0f}° to {degrees[end - 1] + 1:.0f}°" for start, end in edges)
