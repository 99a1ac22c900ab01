"""Choosing the features that the data support.

A feature stays if it lowers the deviance by more than its information-criterion penalty. Real spectra follow no law
exactly, so each half-octave is allowed a common relative misfit, found from the residuals. It is 0 if the law fits. It
keeps the finest octave, which holds three quarters of an image's frequencies, from deciding everything, and it widens
the errors.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from jaxfields.workflows.model_selection.candidate import (
    LEAST_HURST,
    LOG_PIVOT,
    Candidate,
    CandidateFit,
    Values,
    fit_candidate,
)
from jaxfields.workflows.model_selection.sampling import SamplingName
from jaxfields.workflows.model_selection.table import CellTable

# In deviance. A length or a noise that is not there passes 7 once in 250 times, as it can only be positive.
_PENALTIES = {"length": 7.0, "sharp": 1.0, "harmonic": 5.0, "h_varies": 14.0, "broken": 22.0}
_SAMPLING_PENALTIES: dict[SamplingName, float] = {"points": 0.0, "band-limited": 4.0, "cell-means": 4.0}
_HARMONICS = (0, 1, 3, 7)
_FIRST_MISFIT, _PLAIN_MISFIT = 0.1, 0.25  # typical of real data; more than an exact law ever seems to have
_FALSE_CLIFF = 0.3  # with a misfit this large, a law with no cut-off is tried too
_FLOOR_FROM, _FLOOR_MISFIT = 0.8, 0.01  # radians per step; and how closely a law can follow so short a range
WHITE_ALIASES = 0.12  # below this H the aliases are a white noise, and are taken for one
_FLOOR_ERROR = 0.12  # of the log of a noise floor that is plainly there
_SIGNIFICANCE = 1e-3  # of the test for a misfit
_RIVAL_PENALTY = 4.0  # of a parameter, when errors are averaged. At 2, clean fractals get errors twice too large
_CLEAR = 7.0  # standard errors: a feature this clear is not put to the test
_LEAST_CHANGE = 0.2  # in H, for two regimes to be worth telling apart


class Choice(NamedTuple):
    best: CandidateFit
    stderr: float  # of H, with the doubt about which law it is
    misfit: float  # relative, of each half-octave
    p_value: float  # of the test that the law describes every cell


def _penalty(candidate: Candidate, dispersion: float) -> float:
    lengths = (candidate.knee is not None) + candidate.blur + candidate.noise + candidate.correlated
    angular = dispersion * _PENALTIES["harmonic"] * (2 * candidate.harmonics + (candidate.harmonics > 0))
    angular += max(dispersion, 1) * _PENALTIES["h_varies"] * candidate.h_varies
    others = _SAMPLING_PENALTIES[candidate.sampling] + _PENALTIES["sharp"] * (candidate.knee == "sharp")
    return _PENALTIES["length"] * lengths + angular + others + _PENALTIES["broken"] * candidate.broken


def _misfit(fit: CandidateFit, table: CellTable) -> float:
    """The least relative misfit of the half-octaves that explains their residuals; 0 if chance can."""
    cells = table.cells
    totals = np.bincount(table.groups, cells.weights)
    ratios = cells.values / (cells.own * fit.densities + cells.background + 1e-35)
    means = np.bincount(table.groups, cells.weights * ratios)[totals > 0] / totals[totals > 0]
    squares, totals = 2 * (means - 1 - np.log(means + 1e-35)), totals[totals > 0]
    dof = max(len(totals) - len(fit.candidate._replace(harmonics=0, h_varies=False).names()), 2)
    if scipy.special.chdtrc(dof + 1, squares @ totals) > _SIGNIFICANCE:
        return 0.0
    trials = np.geomspace(1e-3, 3, 100)
    return float(trials[np.abs((squares / (1 / totals + trials[:, None] ** 2)).sum(1) - dof).argmin()])


def _settled(
    candidate: Candidate, start: Values, table: CellTable, misfit: float = _FIRST_MISFIT
) -> tuple[CandidateFit, float]:
    """A fit, and the misfit that its own residuals call for."""
    fit = fit_candidate(candidate, start, table, table.weights(misfit))
    # Under even weights the finest cells are fitted loosely, so a law that is exact can seem to miss them.
    if _misfit(fit, table) < _PLAIN_MISFIT:
        exact = fit_candidate(candidate, fit.values, table, table.weights(0))
        if _misfit(exact, table) == 0:
            return exact, 0.0
    for _ in range(3):
        previous, misfit = misfit, _misfit(fit, table)
        if abs(misfit - previous) <= 0.15 * previous:
            break
        fit = fit_candidate(candidate, fit.values, table, table.weights(misfit))
    return fit, misfit


def _first_guess(table: CellTable) -> dict[str, float]:
    cells, usable = table.cells, table.cells.weights > 0
    logs = np.log(cells.values + 1e-35) + (1.2 + table.ndim) * (np.log(table.radii) - LOG_PIVOT)
    finest = np.median(cells.values[usable][-len(logs) // 8 :]) * math.tau**table.ndim
    roll_off = math.log(2 * math.tau / table.extents.max())
    return {
        "level": float(np.percentile(logs[usable], 75)),
        "hurst": 0.6,
        "roll_off": roll_off,
        "blur": 0.2,
        "noise": math.log(finest / 3 + 1e-30),
    }


def _find_cut_off(table: CellTable) -> tuple[float, bool] | None:
    """The frequency of a cliff, and whether white noise lies beyond it.

    A cliff is a fall between neighbouring rings that is far steeper than those before it.
    """
    cells, rings = table.cells, table.rings
    totals = np.bincount(rings, table.counts)
    kept = totals >= 8  # fewer frequencies than this can fall a long way by chance
    logs = np.log(np.bincount(rings, table.counts * cells.values)[kept] / totals[kept] + 1e-35)
    radii = np.bincount(rings, table.counts * table.radii)[kept] / totals[kept]
    falls, chance = logs[:-2] - logs[2:], 6 / np.sqrt(totals[kept][:-2])
    for ring in range(2, len(falls)):
        before, after = max(falls[ring - 2], 0), logs[ring + 3 :]
        # Past a cut-off there is only noise, or next to nothing.
        flat = not len(after) or np.ptp(after[len(after) // 4 :]) < 0.5 + chance[ring]
        if falls[ring] > 2 + chance[ring] + 3 * before and (flat or after.max() < logs[ring] - 6):
            # The next two rings are filled as far as the cliff.
            filled = np.minimum(np.exp(logs[ring + 1 : ring + 3] - logs[ring] + before * np.array([0.5, 1])), 1).sum()
            return float(np.interp(ring + 0.5 + filled, np.arange(len(radii)), radii)), bool(flat)
    return None


def _reach(values: Values, candidate: Candidate) -> float:
    return math.hypot(values["hurst_cos"], values["hurst_sin"]) if candidate.h_varies else 0.0


def _doubtful(fit: CandidateFit, needs_noise: bool) -> list[Candidate]:
    """The law without each feature that is not plainly there."""
    candidate, simpler = fit.candidate, []
    if candidate.knee and (2 * _CLEAR * fit.stderr("roll_off") > 1):
        simpler.append(candidate._replace(knee=None))
    if candidate.blur and fit.values["blur"] < _CLEAR * fit.stderr("blur"):
        simpler.append(candidate._replace(blur=False))
    if candidate.correlated:
        if fit.values["spread"] < _CLEAR * fit.stderr("spread"):
            simpler.append(candidate._replace(correlated=False))
    elif candidate.noise and not needs_noise and _CLEAR * fit.stderr("noise") > 1:
        simpler.append(candidate._replace(noise=False))
    return simpler


def choose(table: CellTable, needs_noise: bool = False, may_cut_off: bool = True) -> Choice:
    """The best law for the table. It sets aside the table's cells that a cut-off runs through."""
    cliff, whole = _find_cut_off(table) if may_cut_off else None, table.cells
    cut_off, noisy = cliff or (None, True)
    choice = _choose(table, cut_off, noisy, needs_noise)
    if cliff is None or choice.misfit < _FALSE_CLIFF:
        return choice
    # The far side of a peak falls like a cliff too.
    cut, table.cells = table.cells, whole
    without = _choose(table, None, True, needs_noise)
    if without.misfit < choice.misfit:
        return without
    table.cells = cut
    return choice


def _choose(table: CellTable, cut_off: float | None, noisy: bool, needs_noise: bool) -> Choice:
    guess = _first_guess(table)
    if cut_off is not None:
        margin = min(0.25 * cut_off, 0.15) + 2 * math.tau / table.extents.min()
        # Beyond the cliff, whatever is not white is the taper's leak or rounding, which no law describes.
        kept = (table.radii < cut_off - margin) | (noisy & (table.radii > cut_off + 2 * margin))
        table.cells = table.cells._replace(weights=table.cells.weights * kept)
        noisy = bool(table.cells.weights[table.radii > cut_off].any())
    # The richest law must leave some cells over to judge it by.
    most = max(count for count in _HARMONICS if 40 * count <= (table.cells.weights > 0).sum() * (table.ndim == 2))
    full = Candidate(noise=noisy or needs_noise, harmonics=most, cut_off=cut_off)
    full = full if cut_off is None else full._replace(sampling="band-limited")
    start = fit_candidate(
        full._replace(harmonics=0), guess, table, np.minimum(table.weights(0.3), 3), rough=True
    ).values
    richest, misfit = _settled(full, start, table)
    if misfit > 0:
        limited = full._replace(sampling="band-limited")
        others = [full._replace(knee="sharp"), limited, limited._replace(knee="sharp")]
        for candidate in dict.fromkeys(candidate for candidate in others if candidate != full):
            other, less = _settled(candidate, guess | {"level": start["level"]} | richest.values, table, misfit)
            richest, misfit = (other, less) if less < misfit else (richest, misfit)
            if misfit == 0:
                break
    if misfit > 0 and full.noise:
        correlated = _with_correlated_noise(richest, table, table.weights(misfit / 4))
        other, less = _settled(correlated.candidate, correlated.values, table, misfit / 4)
        if less == 0 and _p_value(other, table) > _SIGNIFICANCE:
            richest, misfit = other, less
    broken = _two_regimes(richest, guess, table, misfit)
    if broken is not None:
        richest, misfit = broken
    choice = _select(richest, guess, table, misfit, needs_noise)
    if misfit and full.noise and cut_off is None:
        choice = choice._replace(best=_on_noise_floor(choice.best, guess, table, misfit))
    if misfit and choice.best.candidate.h_varies:  # the misfit was judged with one H for all directions
        h_varies, less = _settled(choice.best.candidate, choice.best.values, table, misfit)
        if less == 0:
            return Choice(h_varies, h_varies.stderr("hurst"), 0.0, _p_value(h_varies, table))
    return choice


def _on_noise_floor(best: CandidateFit, guess: Values, table: CellTable, misfit: float) -> CandidateFit:
    """A law that misses over all scales can miss the noise too, so the finest octaves are asked on their own."""
    weights = table.weights(_FLOOR_MISFIT) * (table.radii > _FLOOR_FROM)
    if np.count_nonzero(weights) < 12:
        return best
    local = Candidate(knee=None, harmonics=min(best.candidate.harmonics, 1))
    start = fit_candidate(local, guess, table, weights, rough=True).values
    floor = fit_candidate(local, start, table, weights)
    if floor.values["hurst"] < WHITE_ALIASES:
        floor = fit_candidate(local._replace(sampling="band-limited", blur=False), guess, table, weights)
    if floor.stderr("noise") > _FLOOR_ERROR:
        return best
    held = {"noise": floor.values["noise"]}
    fit = fit_candidate(
        best.candidate._replace(noise=True), best.values | held, table, table.weights(misfit), held=held
    )
    error = np.zeros_like(fit.factor["noise"])
    error[0] = floor.stderr("noise")
    return fit._replace(factor=fit.factor | {"noise": error})


def _samplings(candidate: Candidate) -> list[SamplingName]:
    return list(_SAMPLING_PENALTIES) if candidate.cut_off is None else ["band-limited"]


def _with_correlated_noise(white: CandidateFit, table: CellTable, weights: np.ndarray) -> CandidateFit:
    """The best of a few starts, since such a noise can pass for the blurred end of the surface itself."""
    candidate, tries = white.candidate._replace(correlated=True, broken=False), []
    near = (table.radii > 1.2) & (table.radii < 2)
    # The white fit took part of the noise for the surface, so its H and its blur may be far off.
    fresh = {name: value for name, value in _first_guess(table).items() if name in ("hurst", "blur")}
    for spread, surface in ((0.15, {}), (0.6, {}), (0.25, fresh)):
        ratios = (table.cells.values / table.noise(spread))[near if near.any() else ...]
        start = white.values | surface | {"spread": spread, "noise": math.log(0.8 * np.median(ratios) + 1e-30)}
        # Such a noise falls toward the shortest waves, so the white fit may also have taken the aliases for absent.
        law = candidate._replace(sampling="points") if candidate.cut_off is None and spread < 0.5 else candidate
        tries.append(fit_candidate(law, start, table, weights))
    return min(tries, key=lambda fit: fit.deviance)


def _two_regimes(
    one: CandidateFit, guess: Values, table: CellTable, misfit: float
) -> tuple[CandidateFit, float] | None:
    """Two exponents, if they plainly differ and mend most of what one leaves unexplained."""
    longest, weights = math.log(math.tau / table.extents.max()), table.weights(misfit)
    if longest > -3:  # the data span too few octaves
        return None
    candidate, one = one.candidate._replace(broken=True), fit_candidate(one.candidate, one.values, table, weights)
    fresh = {**one.values, "roll_off": guess["roll_off"], "change": 0.05}
    tries = [fit_candidate(candidate, fresh | {"bend": share * longest}, table, weights) for share in (0.15, 0.5)]
    two = min(tries, key=lambda fit: fit.deviance)
    if one.deviance - two.deviance < (_PENALTIES["broken"] if misfit == 0 else 3):
        return None
    less = 0.0
    if misfit:  # with one exponent, the misfit hid whether there are aliases
        laws = [candidate._replace(sampling=name) for name in _samplings(candidate)[:2]]
        two, less = min((_settled(each, two.values, table, misfit) for each in laws), key=lambda pair: pair[1])
    change = two.values["change"]
    clear = abs(change) > max(_LEAST_CHANGE, 4 * two.stderr("change")) and two.values["hurst"] + change > 0.02
    apart = two.values["bend"] - two.values["roll_off"] > 1
    return (two, less) if clear and apart and less <= 0.5 * misfit else None


def _select(richest: CandidateFit, guess: Values, table: CellTable, misfit: float, needs_noise: bool) -> Choice:
    weights = table.weights(misfit)
    fits: dict[Candidate, CandidateFit] = {}

    def fitted(candidate: Candidate, near: CandidateFit) -> CandidateFit:
        if candidate not in fits:
            fits[candidate] = fit_candidate(candidate, {**guess, **near.values}, table, weights)
        return fits[candidate]

    richest = fitted(richest.candidate, richest)
    # Where even the richest law misses by direction, direction has to earn its place by as much more.
    spare = max((weights / np.maximum(table.cells.weights, 1e-30)).sum(), 1)
    # Under a misfit the weights already discount it, and no test rests on it, so Akaike's penalty will do.
    dispersion = max(richest.deviance / spare, 1) ** 0.5 if misfit == 0 else 0.4

    def score(fit: CandidateFit) -> float:
        valid = fit.values["hurst"] - _reach(fit.values, fit.candidate) > LEAST_HURST / 2
        return fit.deviance + _penalty(fit.candidate, dispersion) if valid else math.inf

    best = richest
    if table.ndim == 2:
        for count in reversed([count for count in _HARMONICS if count < richest.candidate.harmonics]):
            fewer = fitted(best.candidate._replace(harmonics=count), best)
            if score(fewer) > score(best):
                break
            best = fewer
        best = min(
            best,
            fitted(best.candidate._replace(harmonics=max(best.candidate.harmonics, 1), h_varies=True), best),
            key=score,
        )
    settled = best.candidate
    starts = [fitted(settled._replace(sampling=name), best) for name in _samplings(settled)[:2]]
    if misfit == 0 and settled.noise and not settled.correlated:
        correlated = _with_correlated_noise(best, table, weights)
        # In a law that does not fit, such a noise would only stand for a bump in the surface's own spectrum.
        if _p_value(correlated, table) > _SIGNIFICANCE:
            starts.append(fits.setdefault(correlated.candidate, correlated))
    # A pixel's mean over its cell is much like a blur of 1/√12, so it is a rival to a blur that is small.
    if settled.cut_off is None and min(fit.values["blur"] for fit in starts) < 0.25:
        starts.append(fitted(settled._replace(sampling="cell-means", blur=False), best))
    for current in starts:
        if score(current) > score(best) + 40:  # more than dropping every length could save
            continue
        while True:
            nearby = _doubtful(current, needs_noise)
            if current.candidate.knee:
                nearby.append(
                    current.candidate._replace(knee="sharp" if current.candidate.knee == "smooth" else "smooth")
                )
            better = min([current, *(fitted(candidate, current) for candidate in nearby)], key=score)
            if better is current:
                break
            current = better
        best = min(best, current, key=score)
    rivals = [
        fit
        for fit in fits.values()
        if (fit.candidate.harmonics, fit.candidate.h_varies) == (settled.harmonics, settled.h_varies)
    ]
    return Choice(best, _stderr(best, rivals), misfit, _p_value(best, table))


def _stderr(best: CandidateFit, rivals: list[CandidateFit]) -> float:
    """Over the laws that fit about as well, by their weights (Buckland, Burnham and Augustin, 1997).

    The penalty here is below that for reporting a feature, so one that was just too faint still widens the error.
    """
    scores = np.array(
        [fit.deviance + _RIVAL_PENALTY * (len(fit.values) + (fit.candidate.sampling != "points")) for fit in rivals]
    )
    # A faint feature is near its bound, which its Jacobian knows nothing of; one that has faded out adds no error.
    least = best.stderr("hurst")
    own = [min(fit.stderr("hurst"), 2 * least) if fit.deviance < best.deviance - 1 else least for fit in rivals]
    errors = np.hypot(own, [fit.values["hurst"] - best.values["hurst"] for fit in rivals])
    return float(np.sqrt(np.average(errors**2, weights=np.exp((scores.min() - scores) / 2))))


def _p_value(fit: CandidateFit, table: CellTable) -> float:
    weights = table.cells.weights
    dof = (1 + 1 / (6 * np.maximum(weights[weights > 0], 1))).sum() - len(fit.values)
    return float(scipy.special.chdtrc(max(dof, 1), weights @ table.cells.deviance(fit.densities) ** 2))
