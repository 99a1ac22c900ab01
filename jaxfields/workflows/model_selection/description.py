"""Gridded data in; their law, its lengths and the scales where it holds out, in the user's units."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfields.analysis.data import Data
from jaxfields.analysis.spectra.power import variance_about_plane
from jaxfields.analysis.spectra.slopes import Rings
from jaxfields.analysis.wavelengths import check_wavelengths
from jaxfields.models.spectra.self_affine import SelfAffine
from jaxfields.workflows.model_selection.candidate import LOG_PIVOT, CandidateFit, fit_candidate
from jaxfields.workflows.model_selection.choice import Choice, choose
from jaxfields.workflows.model_selection.detail import fit_detail
from jaxfields.workflows.model_selection.drawable import as_drawable, through_headline
from jaxfields.workflows.model_selection.evidence import Evidence
from jaxfields.workflows.model_selection.headline import Headline, by_octave, headline, over_range, ramp
from jaxfields.workflows.model_selection.lags import DIRECTIONS, Lags
from jaxfields.workflows.model_selection.regimes import Estimate, Regime, in_unit, law_regimes

_REJECTED = 1e-3
_LAG_SIGMAS = 5.0  # a mean square this far from the law's calls for detail
_VISIBLE_MISS = 0.2  # and so does this rms miss in their logs
_SURE_OF_ALIASES = 0.06  # a law that misses by more than this cannot say whether the data have aliases
_UNEQUAL = 3.0  # from this ratio of spacings on, aliases outweigh the density, so even a poor law is better than none


class Description(NamedTuple):
    model: SelfAffine
    nugget: float
    regimes: tuple[Regime, ...]  # the headline comes first
    trust: float  # the law's share in the headline
    law: Regime  # the law's own leading regime, in steps
    by_scale: tuple[Regime, ...]
    lengths: dict[str, Estimate]  # those of roll_off, cut_off, blur and noise that were found
    parameters: dict[str, Estimate]  # of the model, by its own names
    choice: Choice
    rounded: bool  # whether coarse rounding was allowed for
    tensor: np.ndarray  # the structure tensor of the spectrum
    lags: Lags
    flat_squares: np.ndarray  # the mean squares at those lags, if H were the same in all directions


def describe(
    data: Data[np.ndarray], needs_noise: bool = False, wavelengths: Sequence[float] | None = None
) -> Description:
    """With ``wavelengths``, the headline is the measured slope between them."""
    unit, gain = min(data.spacing), float(data.gain)
    if wavelengths is not None:
        wavelengths = check_wavelengths(wavelengths, unit, np.multiply(data.shape, data.spacing).max())
    evidence = Evidence.of(data)
    table, lags = evidence.table, Lags(data.values, evidence.bins, evidence.measured)
    choice = choose(table, needs_noise)
    rings, law = _rings(evidence, choice), law_regimes(choice, table, evidence.side)
    if wavelengths is None:
        lead = headline(rings, choice, law, evidence.unevenness(), evidence.side)
    else:
        lead = Headline(over_range(rings, _rings(evidence, choice, True), *np.divide(wavelengths, unit).tolist()), 0.0)

    fit = choice.best if lead.trust == 1 else through_headline(choice, lead.regime.hurst, table)
    candidate, values = as_drawable(fit, table)
    rounding = lags.subtract(evidence.rounding)
    flat_squares = rounding + lags.kernel @ fit.candidate._replace(h_varies=False).predict(fit.values, table)[0]
    noise, detail = math.exp(values["noise"]) if candidate.noise else 0.0, None
    inexact = choice.misfit or choice.p_value < _REJECTED or fit.candidate.broken or fit.candidate.correlated
    if evidence.ridge or inexact or wavelengths or _misses(lags, candidate.predict(values, table)[0]):
        detail, noise = fit_detail(candidate, values, evidence, lags, variance_about_plane(data.values), unit)
    model = candidate.model(values, data.spacing, 2 * math.log(gain), detail)

    rounded = bool(evidence.rounding.any())
    lengths = _lengths(fit, unit) | _noise(choice.best, noise, data.rounding * rounded, gain)
    # A white noise of variance 1 has a mean squared second difference of 6.
    nugget = (noise + (rounding.min() / 6 if rounded else 0)) * gain**2
    others = law[1:] if wavelengths is None else ()
    regimes = tuple(in_unit(regime, unit) for regime in (lead.regime, *others))
    by_scale = tuple(in_unit(regime, unit) for regime in by_octave(rings, evidence.side))
    parameters = _parameters(fit, model, Estimate(values["hurst"], lead.regime.stderr), lengths, nugget, unit)
    return Description(
        model,
        nugget,
        regimes,
        lead.trust,
        law[0],
        by_scale,
        lengths,
        parameters,
        choice,
        rounded,
        evidence.structure_tensor(),
        lags,
        flat_squares,
    )


def _rings(evidence: Evidence, choice: Choice, denoised: bool = False) -> Rings:
    """Less the aliases of the chosen law, as far as it is to be believed; and perhaps less its noise."""
    table, (candidate, values) = evidence.table, choice.best[:2]
    surface = candidate._replace(noise=False, cut_off=None)
    sampled, own = (law.predict(values, table)[0] for law in (surface, surface._replace(sampling="band-limited")))
    belief = 1.0 if table.ratios.max() >= _UNEQUAL else math.exp(-((choice.misfit / _SURE_OF_ALIASES) ** 2))
    # With H near 0 the aliases are a white noise, so the law cannot tell the two apart.
    belief *= ramp(values["hurst"], 0.02, 0.06)
    noisy = 1 + denoised * candidate.noise_density(values, table) / sampled
    return evidence.rings(noisy * (sampled / own) ** belief)


def _misses(lags: Lags, densities: np.ndarray) -> bool:
    """Whether the law's mean squares are off beyond chance, or by so much that a look-alike would show it."""
    logs = np.log(lags.kernel @ densities / lags.squares)
    sigmas = np.abs(logs) / lags.relative_errors()
    # Any one sample is off at its longest lags, by about a standard error.
    visible = len(logs) > 0 and np.mean(logs**2) > _VISIBLE_MISS**2 and np.mean(sigmas**2) > 2
    return bool(visible or (sigmas > _LAG_SIGMAS).any())


def refitted_hurst(description: Description, data: Data[np.ndarray], values: np.ndarray) -> float:
    """H by the same law and over the same wavelengths, for a mended copy of the data's values."""
    evidence, choice, trust = Evidence.of(data._replace(values=values)), description.choice, description.trust
    by_law = by_slope = description.regimes[0].hurst
    if trust > 0:
        table = evidence.table
        found = fit_candidate(choice.best.candidate, choice.best.values, table, table.weights(choice.misfit)).values
        by_law = found["hurst"] + found.get("change", 0.0)
    if trust < 1 and (
        line := _rings(evidence, choice).line(*in_unit(description.regimes[0], 1 / min(data.spacing))[2:])
    ):
        by_slope = line.hurst
    return trust * by_law + (1 - trust) * by_slope


def _lengths(fit: CandidateFit, unit: float) -> dict[str, Estimate]:
    candidate, values, found = fit.candidate, fit.values, {}
    if candidate.knee is not None:
        length = unit * math.tau / math.exp(values["roll_off"])
        found["roll_off"] = Estimate(length, length * fit.stderr("roll_off"))
    if candidate.cut_off is not None:
        length = unit * math.tau / candidate.cut_off
        found["cut_off"] = Estimate(length, length * min(0.05, 0.03 / candidate.cut_off))  # a third of a ring
    if candidate.blur:
        root = math.sqrt(values["blur"])
        found["blur"] = Estimate(unit * root, unit * fit.stderr("blur") / (2 * root))
    return found


def _noise(fit: CandidateFit, white: float, rounding: float, gain: float) -> dict[str, Estimate]:
    """The standard deviation of all the noise, from the variances of its white part and of coarse rounding."""
    if not (fit.candidate.noise or rounding):
        return {}
    variance = math.exp(fit.values["noise"]) if fit.candidate.correlated else white
    total = math.sqrt(variance + rounding)
    error = variance * fit.stderr("noise") / (2 * total) if fit.candidate.noise else 0.0
    return {"noise": Estimate(gain * total, gain * error)}


def _parameters(
    fit: CandidateFit, model: SelfAffine, hurst: Estimate, lengths: dict[str, Estimate], nugget: float, unit: float
) -> dict[str, Estimate]:
    per_hurst, h_varies = 2 * (LOG_PIVOT - math.log(unit)), not model.hurst.is_constant
    found = {"hurst.mean" if h_varies else "hurst": hurst}
    for wave in ("cos", "sin") * h_varies:
        found[f"hurst.{wave}[0]"] = Estimate(fit.values[f"hurst_{wave}"], fit.stderr(f"hurst_{wave}"))
    error = float(np.linalg.norm(fit.factor["level"] + per_hurst * fit.factor["hurst"]))
    log = getattr(model.topothesy, "log", None)
    if log is None:
        found["topothesy"] = Estimate(float(np.asarray(model.topothesy)), float(np.asarray(model.topothesy)) * error)
    elif log.is_constant:
        found["topothesy.log"] = Estimate(float(log), error)
    else:
        found["topothesy.log.mean"] = Estimate(float(log.mean), error)
        for wave, k in ((wave, k) for wave in ("cos", "sin") for k in range(len(log.cos))):
            factor = fit.factor[f"{wave}{k + 1}"] + (
                per_hurst * fit.factor[f"hurst_{wave}"] if h_varies and not k else 0
            )
            found[f"topothesy.log.{wave}[{k}]"] = Estimate(float(getattr(log, wave)[k]), float(np.linalg.norm(factor)))
    found |= {name: length for name, length in lengths.items() if name != "noise"}
    if "noise" in lengths:
        found["nugget"] = Estimate(nugget, 2 * math.prod(lengths["noise"]))
    return found


def law_slope(description: Description, direction: tuple[int, ...], scales: list[int]) -> float:
    """What `estimate_hurst` would give along a direction, at these scales, if H were the same in all directions."""
    assert direction in DIRECTIONS[len(direction)]
    offsets = description.lags.offsets.tolist()
    logs = np.log([description.flat_squares[offsets.index([scale * step for step in direction])] for scale in scales])
    return float(np.polyfit(np.log(scales), logs, 1, w=np.array(scales) ** -0.5)[0] / 2)
