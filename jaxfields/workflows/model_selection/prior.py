"""The law of the field behind damaged data, for use as a prior. It follows the spectrum, whatever H is quoted."""

import math
from typing import NamedTuple

import numpy as np

from jaxfields.analysis.data import Data
from jaxfields.analysis.spectra.power import variance_about_plane
from jaxfields.models.spectra.self_affine import SelfAffine
from jaxfields.workflows.model_selection.candidate import fit_candidate
from jaxfields.workflows.model_selection.choice import choose
from jaxfields.workflows.model_selection.detail import fit_detail
from jaxfields.workflows.model_selection.drawable import as_drawable
from jaxfields.workflows.model_selection.evidence import Evidence
from jaxfields.workflows.model_selection.lags import Lags


class FittedPrior(NamedTuple):
    model: SelfAffine
    nugget: float


def fit_prior(data: Data[np.ndarray], nugget: float | None, blur: float | None, cell_means: bool) -> FittedPrior:
    """A ``nugget`` or a ``blur`` that is given is held. With ``cell_means``, the law is that of the field at points."""
    evidence, unit, gain = Evidence.of(data), min(data.spacing), float(data.gain)
    table, lags = evidence.table, Lags(data.values, evidence.bins, evidence.measured)
    choice = choose(table, needs_noise=bool(nugget))
    best = choice.best
    # With two regimes the finer one is kept, since it is the one that goes on to the scales that were not seen.
    candidate, values = as_drawable(best._replace(candidate=best.candidate._replace(broken=False)), table)
    held = {} if blur is None else {"blur": (blur / unit) ** 2}
    held |= {"noise": math.log(nugget / gain**2)} if nugget else {}
    wanted = candidate._replace(
        blur=candidate.blur or blur is not None, noise=candidate.noise if nugget is None else nugget > 0
    )
    if cell_means:
        wanted = wanted._replace(sampling="cell-means", blur=True, cut_off=None)
    if held or wanted != candidate:
        held |= {"noise": values["noise"]} if wanted.noise and nugget is None else {}
        fit = fit_candidate(wanted, {"blur": 0.1} | values | held, table, table.weights(choice.misfit), held=held)
        candidate, values = as_drawable(fit._replace(candidate=wanted._replace(sampling="points")), table)
        candidate = candidate._replace(sampling=wanted.sampling)
    rounding = lags.kernel @ evidence.rounding
    lags.squares = np.maximum(lags.squares - rounding, 0.02 * lags.squares)
    detail, noise = fit_detail(candidate, values, evidence, lags, variance_about_plane(data.values), unit)
    model = candidate.model(values, data.spacing, 2 * math.log(gain), detail)
    found = (noise + min(rounding, default=0) / 6) * gain**2
    return FittedPrior(model, float(found) if nugget is None else nugget)
