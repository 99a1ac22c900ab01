"""The mean density in each cell of frequencies, corrected for what the taper and the holes move between cells.

A smooth pilot spectrum is pushed through the taper, which shows how much each cell gains from the others and loses to
them. That is the debiasing of Guillaumin, Sykulski, Olhede and Simons (2022), done once and for all models.
"""

import math
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxfields.analysis.spectra import filters
from jaxfields.analysis.spectra.binning import Binning, add_up
from jaxfields.analysis.spectra.filters import Filtered
from jaxfields.analysis.spectra.unevenness import excess_scatter, whitened
from jaxfields.numerics.arrays import Array, Numbers, namespace
from jaxfields.numerics.decompositions import solve
from jaxfields.numerics.tracing import is_concrete

_STIFFNESS = 30.0  # of the pilot across rings: it smooths those that hold fewer frequencies than this
_ROUNDS = 4  # of correcting the pilot, for data with holes
_DYNAMIC_RANGE = {"float32": 1e-6, "float64": 1e-9}  # in float64 the taper leaks more than the FFT rounds
_LEAK_ERROR = 0.3  # of the estimate of what leaks in, relative to it
_DROWNED = 0.8  # a cell that owes this much of its power to leaks says nothing of its own


class Cells(NamedTuple):
    """Densities are per radian per step, in units of ``exp(log_variance)``. No shape here is that of the data."""

    values: Array  # (n,). For a density with the mean f over a cell, they have the mean own · f + background
    own: Array
    background: Array
    weights: Array  # one over the relative variance of each value, if the field is Gaussian
    excess: Array  # (n, k): a factor of the relative covariance that uneven data add to that
    nodes: Array  # (n, 2d, d)
    log_variance: Numbers

    def deviance(self, densities: Array) -> Array:
        """Residuals whose squares add up to twice Whittle's negative log-likelihood, for a standard weight."""
        xp = namespace(densities, self.values)
        logs = xp.minimum(xp.log(self.values + 1e-35) - xp.log(self.own * densities + self.background + 1e-35), 30)
        small = abs(logs) < 0.1
        safe = xp.where(small, 1, logs)
        series = 1 + logs * (1 / 3 + logs * (1 / 12 + logs / 60))
        return logs * xp.sqrt(xp.where(small, series, 2 * (xp.expm1(safe) - safe) / safe**2))


class Periodogram(NamedTuple):
    """The filters of one order, pooled."""

    parts: list[Filtered]
    spectra: list[Array]
    gains: list[Array]
    overlaps: list[Array]
    total_gain: Array
    values: Array  # flat, with the filters' gain taken out
    floor: Array  # what is lost in the FFTs' rounding. It is added to the values and to their mean alike

    @classmethod
    def of(cls, parts: list[Filtered], bins: Binning) -> "Periodogram":
        shape, xp = parts[0].values.shape[1:], namespace(parts[0].values)
        spectra = [filters.forward(_centred(part), shape) for part in parts]
        gains = [xp.asarray(part.gain(bins.axes)) * (part.taper.max() > 0) for part in parts]
        total = xp.broadcast_to(sum(gains), spectra[0].shape[1:]).ravel()
        total = xp.where(total > 0, total, np.inf)
        pairs = zip(spectra, parts, strict=True)
        values = xp.asarray(sum(filters.power(spectrum) / filters.density_unit(part.taper) for spectrum, part in pairs))
        overlaps = [filters.overlap(part.taper, shape) for part in parts]
        floor = _DYNAMIC_RANGE[values.dtype.name] * _still(values).mean()
        return cls(parts, spectra, gains, overlaps, total, values.ravel() / total, floor / total)

    def own_share(self) -> Array:
        """What a cell keeps of its own power: small holes scatter the rest over all frequencies."""
        # At 3 steps, just past the filters' own reach.
        return namespace(self.overlaps).clip(self.overlaps[0][(3,) * self.overlaps[0].ndim], 0.02, 1)

    def correction(self, expected: Array) -> Array:
        """The change in density that would bring ``expected`` to the values, if holes were all that blurred it."""
        xp, shape = namespace(expected), self.overlaps[0].shape
        gain = xp.where(xp.isinf(self.total_gain), 0, self.total_gain)
        misses = ((self.values + self.floor - expected) * gain).reshape(self.spectra[0].shape[1:])
        pairs = xp.maximum(sum(self.overlaps) / len(self.overlaps), self.own_share())
        return filters.forward(filters.backward(misses, shape) / pairs, shape).real.ravel() / self.total_gain

    def expected(self, density: Array) -> Array:
        """The mean of ``values`` for this density on the lattice."""
        shape, density = self.overlaps[0].shape, density.reshape(self.spectra[0].shape[1:])
        pairs = zip(self.gains, self.overlaps, strict=True)
        covariance = sum(filters.backward(density * gain, shape) * overlap for gain, overlap in pairs)
        mean = filters.forward(cast(Array, covariance), shape).real.ravel()
        return namespace(mean).maximum(mean, 0) / self.total_gain + self.floor


class MeasuredCells(NamedTuple):
    """The cells, with what else `analyze` needs of the lattice behind them."""

    cells: Cells
    periodogram: Array  # at every frequency, like the next two
    expected: Array  # its mean under the pilot
    pilot: Array  # a smooth density
    whitened: Array  # the FFT of the filtered and tapered data, over the root of its mean power
    taper: Array

    def debiased(self) -> np.ndarray:
        """The periodogram, corrected by the factor that the taper and the holes put on the pilot."""
        return np.asarray(self.periodogram * self.pilot / np.maximum(self.expected, 1e-300))


def _still(values: Array) -> Array:
    """The pilot only corrects a bias, so derivatives need not pass through it."""
    return values if namespace(values) is np else jax.lax.stop_gradient(values)


def _centred(part: Filtered) -> Array:
    """Tapered, less the mean that a tilt or a bow leaves."""
    axes = tuple(range(1, part.values.ndim))
    total = namespace(part.taper).maximum(part.taper.sum(axes, keepdims=True), 1e-30)
    return part.taper * (part.values - (part.taper * part.values).sum(axes, keepdims=True) / total)


def _pilot(values: Array, counts: Array, bins: Binning) -> Array:
    """A density at every frequency: smooth across rings, and by direction as far as each cell's count warrants."""
    xp, rings = namespace(values), bins.ring_of_cell
    size = rings.max() + 2
    weights = add_up(rings, counts, size)
    logs = xp.log(add_up(rings, counts * values, size) / xp.maximum(weights, 1e-9) + 1e-35)
    bends = np.diff(np.eye(size), 2, axis=0)
    system = xp.diag(weights + 1e-6) + _STIFFNESS * bends.T @ bends
    logs = (np.linalg.solve if xp is np else solve)(system, weights * logs)
    smooth = xp.exp(xp.interp(bins.place, np.arange(size) + 0.5, logs))
    return smooth * ((counts * values / bins.mean(smooth) + 8) / (counts + 8))[bins.cell]


def measure_cells(values: Array, log_variance: Numbers, bins: Binning) -> MeasuredCells:
    """For unit-sized ``values`` ``(members, *grid)``, with NaN where missing."""
    xp, members = namespace(values), len(values)
    holes = xp.isnan(values).any()
    holed = bool(holes) if is_concrete(holes) else True
    # Edges and holes spread each filter's strongest frequencies over all the others. The Laplacian's are the highest
    # and the gradient's the lowest, so each ring takes the filter that leaks less into it.
    families = [[filters.laplacian(values, bins.ratios)], filters.gradient(values, bins.ratios)]
    if is_concrete(values) and not any(part.taper.any() for family in families for part in family):
        raise ValueError("too much of the data is missing: no neighbouring points are known away from the edges")
    grams = [Periodogram.of(family, bins) for family in families]
    own_shares = xp.where(holes, xp.stack([gram.own_share() for gram in grams]), 1)
    inflations = xp.stack([xp.stack([part.inflation() for part in family]).max() for family in families])
    counts = xp.where(inflations > 0, members / 2 / xp.maximum(inflations * own_shares, 1), 0)
    raws = xp.stack([bins.mean(gram.values + gram.floor) for gram in grams])
    still = _still(raws)
    counts, rings = counts[:, None] * bins.counts[None], bins.ring_of_cell
    estimate, count = xp.where(counts > 0, still, np.inf).min(0), counts.max(0)

    for step in range(_ROUNDS if holed else 2):
        pilot = _pilot(estimate, count, bins)
        level, means = bins.mean(pilot), [gram.expected(pilot) for gram in grams]
        ratios = xp.stack([bins.mean(mean) for mean in means]) / level[None]
        costs = xp.maximum(ratios / own_shares[:, None], 1) ** 2 / xp.maximum(counts, 1e-9)
        # In whole data the two are nearly alike but for the lowest rings, so the gradient has to be plainly better.
        savings = xp.log(costs[0] / costs[1]) - xp.where(holes, 0, 0.5)
        chosen = (add_up(rings, savings, rings.max() + 1) > 0)[rings].astype(int)
        pick = chosen, np.arange(len(level))
        ratio, count, change = ratios[pick], counts[pick], still[pick] - ratios[pick] * level
        if holed:
            changes = _still(
                xp.stack([bins.mean(gram.correction(mean)) for gram, mean in zip(grams, means, strict=True)])
            )
            change = xp.where(holes, changes[pick], change)
        # Whole data need one correction. Under a trace they go round as often as any, and must give the same result.
        estimate = xp.where(holes | (step == 0), xp.maximum(level + change, level / 10), estimate)

    raw, kept = raws[pick], xp.minimum(ratio, own_shares[chosen])
    leak = (ratio - kept) * level

    foreign = 1 - 1 / xp.maximum(ratio, 1)
    weights = xp.where(foreign < _DROWNED, count / (1 + count * (_LEAK_ERROR * foreign) ** 2), 0)
    main = int(is_concrete(chosen) and chosen.mean() > 0.9)
    part = grams[main].parts[0]
    white = whitened(grams[main].spectra[0], part, means[main], bins)
    excess = excess_scatter(white, part, bins)
    # What leaks in comes from one pilot, so a part of its error is common to all cells.
    excess = xp.concatenate([excess, _LEAK_ERROR / 3 * foreign[:, None]], axis=1)
    cells = Cells(raw / ratio, kept / ratio, leak / ratio, weights, excess, bins.nodes, log_variance)
    return MeasuredCells(cells, grams[main].values, means[main], pilot, white, part.taper)


def periodic_cells(values: Array, log_variance: Numbers, bins: Binning) -> Cells:
    """For data that tile, which need no filter and no taper."""
    xp, shape = namespace(values), values.shape[1:]
    spectrum = filters.forward(values, shape)
    means = bins.mean(filters.power(spectrum).ravel()) / ((2 * math.pi) ** len(shape) * values.size)
    weights, plain = len(values) * bins.counts / 2, Filtered(values, xp.ones(values.shape), ())
    excess = excess_scatter(whitened(spectrum, plain, _pilot(means, weights, bins), bins), plain, bins)
    return Cells(
        means, xp.ones(len(means)), xp.zeros(len(means)), xp.asarray(weights), excess, bins.nodes, log_variance
    )
