"""Gridded data in; their law, its lengths and the scales where it holds out, in the user's units."""

import math
from typing import NamedTuple

import numpy as np

from jaxfields.analysis.data import Data, check_not_planar
from jaxfields.analysis.spectra.binning import binning, spacing_ratios
from jaxfields.analysis.spectra.cells import measure_cells
from jaxfields.analysis.spectra.filters import check_sides
from jaxfields.analysis.spectra.power import PowerSpectrum, spectrum_of
from jaxfields.models.spectra.self_affine import SelfAffine
from jaxfields.numerics.arrays import Array
from jaxfields.numerics.notices import Refusal
from jaxfields.workflows.model_selection.candidate import LOG_PIVOT, Candidate, CandidateFit, fit_candidate
from jaxfields.workflows.model_selection.choice import Choice, choose, with_hurst
from jaxfields.workflows.model_selection.detail import fit_detail
from jaxfields.workflows.model_selection.grooves import beside, find_ridge
from jaxfields.workflows.model_selection.lags import DIRECTIONS, Lags
from jaxfields.workflows.model_selection.table import CellTable, angular_waves

_FAR_ROLL_OFF = 4.0  # times the data's size: what an H near or past 1 is given, since it needs one to be a law
_STEEPEST_WITHOUT = 0.98
_REJECTED = 1e-3
_LAG_SIGMAS = 5.0  # a mean square this far from the law's calls for detail
_VISIBLE_MISS = 0.2  # and so does this rms miss in their logs


class Estimate(NamedTuple):
    """A value and its standard error."""

    value: float
    stderr: float


class Regime(NamedTuple):
    """A Hurst index, and the wavelengths between which it holds."""

    hurst: float
    stderr: float
    shortest: float
    longest: float


class Description(NamedTuple):
    model: SelfAffine
    nugget: float
    regimes: tuple[Regime, ...]  # the one that the model's own exponent follows comes first
    lengths: dict[str, Estimate]  # those of roll_off, cut_off, blur and noise that were found
    parameters: dict[str, Estimate]  # of the model, by its own names
    choice: Choice
    spectrum: PowerSpectrum
    fitted: Array  # the model's density on the spectrum's cells
    lags: Lags
    flat_squares: np.ndarray  # the mean squares at those lags, if H were the same in all directions


def describe(data: Data[np.ndarray], needs_noise: bool = False, plain: Estimate | None = None) -> Description:
    """``plain`` is H from the second differences, if they follow one power law at every scale."""
    check_sides(data.shape)
    check_not_planar("data", data)
    ratios, unit, log_variance = spacing_ratios(data.spacing), min(data.spacing), 2 * math.log(data.gain)
    bins = binning(data.shape, ratios)
    measured = measure_cells(data.values[None], np.float64(log_variance), bins)
    if (measured.cells.weights > 0).sum() < 8:
        raise Refusal("too-small", "data are too small, or too much is missing, to tell how the spectrum falls")
    ridge = find_ridge(measured, bins, data.shape) if len(data.shape) == 2 else None
    cells = measured.cells if ridge is None else beside(ridge, measured, bins)
    table, lags = CellTable(cells, bins, data.shape), Lags(data.values, bins, measured)
    choice = choose(table, needs_noise)
    if plain is not None and choice.misfit and not needs_noise and plain.stderr < choice.stderr:
        # A cone's edges are too sharp for the cells, and their misfit would pass for one across scales.
        choice = with_hurst(choice, *plain, table)
    best, regimes = choice.best, _regimes(choice, table)
    candidate, values = _one_regime(best, regimes[0].hurst, table)
    noise, densities, detail = math.exp(values["noise"]) if candidate.noise else 0.0, best.densities, None
    if ridge or choice.misfit or best.candidate.broken or choice.p_value < _REJECTED or _misses(lags, densities):
        detail, noise, densities = fit_detail(candidate, values, table, measured, bins, lags, ridge, unit)
    model, spectrum = candidate.model(values, data.spacing, log_variance, detail), spectrum_of(data, measured.cells)
    lengths = _lengths(best, table, unit, math.sqrt(noise) * float(data.gain))
    regimes = tuple(
        regime._replace(shortest=regime.shortest * unit, longest=regime.longest * unit) for regime in regimes
    )
    flat = lags.kernel @ best.candidate._replace(h_varies=False).predict(best.values, table)[0]
    parameters = _parameters(best, model, regimes[0], lengths, unit)
    nugget, fitted = noise * float(data.gain) ** 2, spectrum.physical(densities)
    return Description(model, nugget, regimes, lengths, parameters, choice, spectrum, fitted, lags, flat)


def _misses(lags: Lags, densities: np.ndarray) -> bool:
    """Whether the law's mean squares are off beyond chance, or by so much that a look-alike would show it."""
    logs = np.log(lags.kernel @ densities / lags.squares)
    sigmas = np.abs(logs) / lags.relative_errors()
    # Any one sample is off at its longest lags, by about a standard error.
    visible = len(logs) > 0 and np.mean(logs**2) > _VISIBLE_MISS**2 and np.mean(sigmas**2) > 2
    return bool(visible or (sigmas > _LAG_SIGMAS).any())


def refitted_hurst(description: Description, data: Data[np.ndarray], values: np.ndarray) -> float:
    """H under the same law, for a mended copy of the data's values."""
    bins, choice = binning(data.shape, spacing_ratios(data.spacing)), description.choice
    table = CellTable(measure_cells(values[None], np.float64(0), bins).cells, bins, data.shape)
    found = fit_candidate(choice.best.candidate, choice.best.values, table, table.weights(choice.misfit)).values
    coarse = description.regimes[0].hurst != choice.best.values["hurst"]
    return found["hurst"] + (found["change"] if coarse else 0.0)


def _regimes(choice: Choice, table: CellTable) -> tuple[Regime, ...]:
    """In steps. A regime ends where the roll-off, the blur or the noise has changed the density twofold."""
    fit = choice.best
    candidate, values = fit.candidate, fit.values
    longest = table.extents.max() / 2
    if candidate.knee is not None:
        halved = 1 if candidate.knee == "sharp" else math.sqrt(2 ** (1 / (values["hurst"] + table.ndim / 2)) - 1)
        longest = min(longest, math.tau / math.exp(values["roll_off"]) * halved)
    top = min(
        math.pi, candidate.cut_off or math.pi, math.sqrt(math.log(2) / values["blur"]) if candidate.blur else math.pi
    )
    if candidate.noise:
        log_radii = np.linspace(math.log(math.tau / longest), math.log(top), 200)
        waves = np.zeros_like(angular_waves(log_radii))
        signal = candidate.log_density(values, log_radii, waves, table.ndim)[0] - math.log(table.ratios.prod())
        drowned = signal < values["noise"] - table.ndim * math.log(math.tau)
        top = math.exp(log_radii[drowned.argmax()]) if drowned.any() else top
    shortest = min(math.tau / top, longest)
    if not candidate.broken:
        return (Regime(values["hurst"], choice.stderr, shortest, longest),)
    bend = min(max(math.tau / math.exp(values["bend"]), shortest), longest)
    error = float(np.linalg.norm(fit.factor["hurst"] + fit.factor["change"]))
    fine = Regime(values["hurst"], choice.stderr, shortest, bend)
    coarse = Regime(values["hurst"] + values["change"], error, bend, longest)
    # The wider regime leads; the coarse one has few waves in its last octave, so that does not count.
    wide = longest / bend / 2 > bend / shortest and 0.02 < coarse.hurst < 3.5
    return (coarse, fine) if wide else (fine, coarse)


def _one_regime(fit: CandidateFit, hurst: float, table: CellTable) -> tuple[Candidate, dict[str, float]]:
    """The law that follows the leading regime, and that is valid as a `SelfAffine`."""
    candidate, values = fit.candidate._replace(broken=False), fit.values | {"hurst": hurst}
    if hurst != fit.values["hurst"]:
        values["level"] += 2 * values["change"] * (values["bend"] - LOG_PIVOT)
    reach = math.hypot(values["hurst_cos"], values["hurst_sin"]) if candidate.h_varies else 0.0
    if not (hurst - reach > 0.01 and hurst + reach < 3.9):
        candidate, reach = candidate._replace(h_varies=False), 0.0
    if candidate.knee is None and hurst + reach > _STEEPEST_WITHOUT:
        candidate, values["roll_off"] = (
            candidate._replace(knee="smooth"),
            math.log(math.tau / _FAR_ROLL_OFF / table.extents.max()),
        )
    return candidate, values


def _lengths(fit: CandidateFit, table: CellTable, unit: float, noise: float) -> dict[str, Estimate]:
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
    if candidate.noise:
        found["noise"] = Estimate(noise, noise * fit.stderr("noise") / 2)
    return found


def _parameters(
    fit: CandidateFit, model: SelfAffine, regime: Regime, lengths: dict[str, Estimate], unit: float
) -> dict[str, Estimate]:
    per_hurst, h_varies = 2 * (LOG_PIVOT - math.log(unit)), not model.hurst.is_constant
    found = {"hurst.mean" if h_varies else "hurst": Estimate(regime.hurst, regime.stderr)}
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
        found["nugget"] = Estimate(lengths["noise"].value ** 2, 2 * math.prod(lengths["noise"]))
    return found


def slope_correction(description: Description, direction: tuple[int, ...], scales: list[int]) -> float:
    """What roll-off, blur, noise and another regime add to `estimate_hurst` along a direction, at these scales."""
    assert direction in DIRECTIONS[len(direction)]
    offsets = description.lags.offsets.tolist()
    logs = np.log([description.flat_squares[offsets.index([scale * step for step in direction])] for scale in scales])
    return float(np.polyfit(np.log(scales), logs, 1, w=np.array(scales) ** -0.5)[0] / 2 - description.regimes[0].hurst)
