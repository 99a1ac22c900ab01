"""The law of the field behind damaged data, for use as a prior. It follows the spectrum, whatever H is quoted."""

import math
from typing import NamedTuple

import numpy as np

from jaxfields.analysis.data import Data
from jaxfields.analysis.spectra.power import variance_about_plane
from jaxfields.models.spectra.self_affine import SelfAffine
from jaxfields.workflows.model_selection.candidate import Candidate, fit_candidate
from jaxfields.workflows.model_selection.choice import WHITE_ALIASES, Choice, choose
from jaxfields.workflows.model_selection.detail import fit_detail
from jaxfields.workflows.model_selection.drawable import as_drawable
from jaxfields.workflows.model_selection.evidence import Evidence
from jaxfields.workflows.model_selection.lags import Lags
from jaxfields.workflows.model_selection.table import CellTable

_LEAST_UNSEEN = 0.4  # the H of scales that were not seen. Near 0, the variance at a point would have no bound
_BLUR_SPAN = 4.0


class FittedPrior(NamedTuple):
    model: SelfAffine
    nugget: float


def fit_prior(data: Data[np.ndarray], nugget: float | None, blur: float | bool, zoom: int) -> FittedPrior:
    """A ``nugget`` or a ``blur`` that is given is held. A ``blur`` that is ``True`` is measured first.

    With a ``zoom``, the data are means over their cells, and the law is that of the means over the finer cells.
    """
    evidence, unit, gain = Evidence.of(data), min(data.spacing), float(data.gain)
    table, lags = evidence.table, Lags(data.values, evidence.bins, evidence.measured)
    # A strong blur can look like a cut-off, beyond which a prior would allow nothing to be restored.
    choice, cell_means = choose(table, bool(nugget), may_cut_off=not blur), zoom > 1
    best = choice.best
    if best.values["hurst"] < WHITE_ALIASES and best.candidate.sampling == "points" and nugget is None:
        white = best.candidate._replace(sampling="band-limited", noise=True, blur=False, broken=False)
        floor = math.log(np.median(table.cells.values[table.radii > table.radii.max() / 2]) * math.tau**table.ndim)
        best = fit_candidate(white, best.values | {"hurst": 0.5, "noise": floor}, table, table.weights(choice.misfit))
    # With two regimes the finer one is kept, since it is the one that goes on to the scales that were not seen.
    candidate, values = as_drawable(best._replace(candidate=best.candidate._replace(broken=False)), table)
    held = {"noise": math.log(nugget / gain**2)} if nugget else {}
    if blur:
        held["blur"] = _measured_blur(choice, table) if blur is True else (blur / unit) ** 2
    noisy = candidate.noise if nugget is None else nugget > 0
    wanted = candidate._replace(blur=candidate.blur or bool(blur), noise=noisy)
    if cell_means:
        wanted = wanted._replace(sampling="cell-means", blur=True, cut_off=None)
    if held or wanted != candidate:
        held = ({"noise": values["noise"]} if noisy and candidate.noise else {}) | held
        start, weights = {"blur": 0.1} | values | held, table.weights(choice.misfit)
        fit = fit_candidate(wanted, start, table, weights, held=held)
        if (blur or cell_means) and fit.values["hurst"] < _LEAST_UNSEEN:
            fit = fit_candidate(wanted, fit.values, table, weights, held=held | {"hurst": _LEAST_UNSEEN})
        candidate, values = as_drawable(fit._replace(candidate=wanted._replace(sampling="points")), table)
        candidate = candidate._replace(sampling=wanted.sampling)
    rounding = lags.subtract(evidence.rounding)
    detail, noise = fit_detail(candidate, values, evidence, lags, variance_about_plane(data.values), unit)
    if cell_means:
        values["blur"] += 1 / (12 * zoom**2)  # the variance of a place in a fine cell
    model = candidate.model(values, data.spacing, 2 * math.log(gain), detail)
    found = (noise + min(rounding, default=0) / 6) * gain**2
    return FittedPrior(model, float(found) if nugget is None else nugget)


def _measured_blur(choice: Choice, table: CellTable) -> float:
    """Its variance, from the two octaves above the noise. Over more, the surface's own bend would pass for blur."""
    best = choice.best
    if choice.misfit == 0 and not best.candidate.broken:
        return best.values.get("blur", 0.0)
    above = best.densities > 2 * best.candidate.noise_density(best.values, table)
    top = np.quantile(table.radii[above], 0.9) if above.any() else math.pi
    local = Candidate(knee=None, harmonics=min(best.candidate.harmonics, 1), noise=best.candidate.noise)
    weights = table.weights(0.02) * (table.radii > min(top, math.pi) / _BLUR_SPAN)
    return fit_candidate(local, best.values | {"hurst": 1.0}, table, weights).values["blur"]
