"""The ranges of wavelength in which a fitted law is a power law."""

import math
from typing import NamedTuple

import numpy as np

from jaxfields.workflows.model_selection.choice import Choice
from jaxfields.workflows.model_selection.sampling import angular_waves
from jaxfields.workflows.model_selection.table import CellTable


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


def in_unit(regime: Regime, unit: float) -> Regime:
    """From steps, each of which is ``unit`` long."""
    return regime._replace(shortest=regime.shortest * unit, longest=regime.longest * unit)


def law_regimes(choice: Choice, table: CellTable, side: float) -> tuple[Regime, ...]:
    """In steps, the coarser first. One ends where the roll-off, blur or noise has changed the density twofold.

    The coarser leads because binning an image, or adding noise to it, takes away the finer.
    """
    fit = choice.best
    candidate, values = fit.candidate, fit.values
    longest = side / 2
    if candidate.knee is not None:
        halved = 1 if candidate.knee == "sharp" else math.sqrt(2 ** (1 / (values["hurst"] + table.ndim / 2)) - 1)
        longest = min(longest, math.tau / math.exp(values["roll_off"]) * halved)
    top = min(math.pi, candidate.cut_off or math.pi)
    if candidate.blur:
        top = min(top, math.sqrt(math.log(2) / values["blur"]))
    if candidate.noise:
        log_radii = np.linspace(math.log(math.tau / longest), math.log(top), 200)
        waves = np.zeros_like(angular_waves(log_radii))
        signal = candidate.log_density(values, log_radii, waves, table.ndim)[0] - math.log(table.ratios.prod())
        noise = np.interp(np.exp(log_radii), *_by_radius(candidate.noise_density(values, table), table))
        drowned = signal < np.log(noise + 1e-300)
        top = math.exp(log_radii[drowned.argmax()]) if drowned.any() else top
    shortest = min(math.tau / top, longest)
    if not candidate.broken:
        return (Regime(values["hurst"], choice.stderr, shortest, longest),)
    bend = min(max(math.tau / math.exp(values["bend"]), shortest), longest)
    error = float(np.linalg.norm(fit.factor["hurst"] + fit.factor["change"]))
    coarse = Regime(values["hurst"] + values["change"], error, bend, longest)
    return coarse, Regime(values["hurst"], choice.stderr, shortest, bend)


def _by_radius(values: np.ndarray, table: CellTable) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(table.radii)
    return table.radii[order], values[order]
