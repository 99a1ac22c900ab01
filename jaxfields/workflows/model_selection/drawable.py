"""From the law that was chosen to one that a `SelfAffine` can hold. A `Detail` makes up for what is lost."""

import math

import numpy as np

from jaxfields.workflows.model_selection.candidate import (
    LEAST_HURST,
    LOG_PIVOT,
    MOST_HURST,
    Candidate,
    CandidateFit,
    fit_candidate,
)
from jaxfields.workflows.model_selection.choice import Choice
from jaxfields.workflows.model_selection.table import CellTable

_FAR_ROLL_OFF = 4.0  # times the data's size: what an H near or past 1 is given, since it needs one to be a law
_STEEPEST_WITHOUT = 0.98
_SEEN = 2.0  # standard errors: a length that is less sure than this is dropped


def through_headline(choice: Choice, hurst: float, table: CellTable) -> CandidateFit:
    """The law with one regime whose H is the headline's. Its noise stays as it was found."""
    best, weights = choice.best, table.weights(max(choice.misfit, 0.05))
    held = {"hurst": float(np.clip(hurst, 2 * LEAST_HURST, MOST_HURST - 0.1))}
    held |= {name: best.values[name] for name in ("noise", "spread") if name in best.values}
    candidate = best.candidate._replace(broken=False, blur=True, knee=best.candidate.knee or "smooth")
    start = {"blur": 0.1, "roll_off": math.log(math.tau / table.extents.max())} | best.values | held
    fit = fit_candidate(candidate, start, table, weights, held=held)
    blurred = fit.values["blur"] > _SEEN * fit.stderr("blur")
    rolls_off = _SEEN * fit.stderr("roll_off") < 1
    if blurred and rolls_off:
        return fit
    simpler = candidate._replace(blur=blurred, knee=candidate.knee if rolls_off else None)
    return fit_candidate(simpler, fit.values, table, weights, held=held)


def as_drawable(fit: CandidateFit, table: CellTable) -> tuple[Candidate, dict[str, float]]:
    """With the coarser regime alone, white noise, and a blur in place of a mean over the cell."""
    candidate, values = fit.candidate._replace(broken=False, correlated=False), dict(fit.values)
    if fit.candidate.broken:
        values["hurst"] += values["change"]
        values["level"] += 2 * values["change"] * (values["bend"] - LOG_PIVOT)
    if fit.candidate.correlated:
        values["noise"] += math.log(table.noise(values["spread"]).min() / table.noise(0.0).min() + 1e-12)
    if candidate.sampling == "cell-means":
        values["blur"] = values.get("blur", 0.0) + 1 / 12  # the variance of a place in a cell
        candidate = candidate._replace(sampling="points", blur=True)
    reach = math.hypot(values["hurst_cos"], values["hurst_sin"]) if candidate.h_varies else 0.0
    if not (values["hurst"] - reach > 0.01 and values["hurst"] + reach < 3.9):
        candidate, reach = candidate._replace(h_varies=False), 0.0
    if candidate.knee is None and values["hurst"] + reach > _STEEPEST_WITHOUT:
        candidate = candidate._replace(knee="smooth")
        values["roll_off"] = math.log(math.tau / _FAR_ROLL_OFF / table.extents.max())
    return candidate, values
