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
from jaxfields.analysis.spectra.filters import Filtered, Stencil
from jaxfields.analysis.spectra.unevenness import excess_scatter, whitened
from jaxfields.numerics.arrays import Array, Numbers, namespace
from jaxfields.numerics.decompositions import solve
from jaxfields.numerics.fourier import half_spectrum_shape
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
    """The filters of one order, pooled. It keeps few arrays, since each is as large as the data."""

    gains: list[Array]  # on the half spectrum, or shaped to broadcast to it
    overlaps: list[Array]  # for each filter, or one for all
    total_gain: Array  # flat, and infinite in place of 0
    values: Array  # flat, with the filters' gain taken out
    rounding: Array  # what is lost in the FFTs, before that. It is added to the values and to their mean alike
    inflation: Array

    @classmethod
    def of(cls, values: Array, stencils: list[Stencil], bins: Binning, shared: list[Array]) -> "Periodogram":
        """``shared`` holds the overlap that all the filters have, if the data are whole."""
        shape, xp = values.shape[1:], namespace(values)
        gains, overlaps, inflations, powers = [], list(shared), [], xp.zeros((), values.dtype)
        for stencil in stencils:
            part = filters.filtered(values, stencil)
            powers = powers + filters.power(filters.forward(_centred(part), shape)) / filters.density_unit(part.taper)
            gains.append(xp.asarray(part.gain(bins.axes)) * (part.taper.max() > 0))
            inflations.append(part.inflation())
            overlaps += [] if shared else [filters.overlap(part.taper, shape)]
            del part
        total = xp.broadcast_to(sum(gains), powers.shape).ravel()
        total = xp.where(total > 0, total, np.inf)
        rounding = _DYNAMIC_RANGE[powers.dtype.name] * _still(powers).mean()
        return cls(gains, overlaps, total, powers.ravel() / total, rounding, xp.stack(inflations).max())

    @property
    def floor(self) -> Array:
        return self.rounding / self.total_gain

    def own_share(self) -> Array:
        """What a cell keeps of its own power: small holes scatter the rest over all frequencies."""
        # At 3 steps, just past the filters' own reach.
        return namespace(self.overlaps).clip(self.overlaps[0][(3,) * self.overlaps[0].ndim], 0.02, 1)

    def correction(self, expected: Array) -> Array:
        """The change in density that would bring ``expected`` to the values, if holes were all that blurred it."""
        xp, shape = namespace(expected), self.overlaps[0].shape
        misses = (self.values + self.floor - expected) * xp.where(xp.isinf(self.total_gain), 0, self.total_gain)
        covariance = filters.backward(misses.reshape(half_spectrum_shape(shape)), shape)
        covariance /= xp.maximum(sum(self.overlaps) / len(self.overlaps), self.own_share())
        return filters.forward(covariance, shape).real.ravel() / self.total_gain

    def expected(self, density: Array) -> Array:
        """The mean of ``values`` for this density on the lattice."""
        xp, shape = namespace(density, self.values), self.overlaps[0].shape
        density, covariance = density.reshape(half_spectrum_shape(shape)), None
        for gain, overlap in zip(
            self.gains if len(self.overlaps) > 1 else [sum(self.gains)], self.overlaps, strict=True
        ):
            term = filters.backward(density * gain, shape)
            term *= overlap
            covariance = term if covariance is None else covariance + term
        del term
        mean = xp.maximum(filters.forward(cast(Array, covariance), shape).real.ravel(), 0)
        return (mean + self.rounding) / self.total_gain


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
    families = filters.stencils(bins.ratios)
    grams = [Periodogram.of(values, families[0], bins, [])]
    grams.append(Periodogram.of(values, families[1], bins, [] if holed else grams[0].overlaps))
    inflations = xp.stack([gram.inflation for gram in grams])
    if is_concrete(inflations) and not inflations.any():
        raise ValueError("too much of the data is missing: no neighbouring points are known away from the edges")
    own_shares = xp.where(holes, xp.stack([gram.own_share() for gram in grams]), 1)
    counts = xp.where(inflations > 0, members / 2 / xp.maximum(inflations * own_shares, 1), 0)
    raws = xp.stack([bins.mean(gram.values + gram.floor) for gram in grams])
    still = _still(raws)
    counts, rings = counts[:, None] * bins.counts[None], bins.ring_of_cell
    estimate, count = xp.where(counts > 0, still, np.inf).min(0), counts.max(0)

    for step in range(_ROUNDS if holed else 2):
        means: list[Array] = []  # so that the last round's are freed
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
    periodogram, expected = grams[main].values, means[main]
    del grams, means
    part = filters.filtered(values, families[main][0])
    white = whitened(filters.forward(_centred(part), values.shape[1:]), part, expected, bins)
    excess = excess_scatter(white, part, bins)
    # What leaks in comes from one pilot, so a part of its error is common to all cells.
    excess = xp.concatenate([excess, _LEAK_ERROR / 3 * foreign[:, None]], axis=1)
    cells = Cells(raw / ratio, kept / ratio, leak / ratio, weights, excess, bins.nodes, log_variance)
    return MeasuredCells(cells, periodogram, expected, pilot, white, part.taper)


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
