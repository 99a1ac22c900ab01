"""How a grid samples a field, and so how a density becomes the mean periodogram of each cell of frequencies."""

import functools
import itertools
import math
from typing import Literal

import numpy as np
from typing_extensions import TypeAliasType

from jaxfields.analysis.spectra.binning import SECTORS
from jaxfields.models.spectra.folding import TAIL_SPAN, Folding, alias_window, interpolation_matrix, tail_rule

# Values at points have aliases. Fourier filtering makes none. A pixel that is a mean over its cell has weak ones.
SamplingName = TypeAliasType("SamplingName", Literal["points", "band-limited", "cell-means"])
WithJacobian = TypeAliasType("WithJacobian", tuple[np.ndarray, np.ndarray])

_ALIAS_NODES = {1: 16, 2: 8, 3: 5}  # enough for the log of a blurred power law, which is nearly a parabola
_UNEQUAL = 3.0  # from this ratio of spacings on, the aliases are too many and too peaked to interpolate
_REACH = 7 * math.pi  # of the aliases that are summed one by one


def angular_waves(theta: np.ndarray) -> np.ndarray:
    """``cos 2θ, sin 2θ, cos 4θ, …`` as rows, as far as the cells resolve them."""
    turns = np.cumprod(np.tile(np.exp(2j * theta), (SECTORS // 2 - 1, 1)), axis=0)
    return np.stack([turns.real, turns.imag], axis=1).reshape(-1, len(theta))


class Sampling:
    """A weighted sum of the density over frequencies ``(cells, terms, d)``, in radians per finest step.

    ``shared`` lists further frequencies, which a subclass spreads over all the cells.
    """

    def __init__(
        self, frequencies: np.ndarray, weights: np.ndarray, ratios: np.ndarray, shared: tuple[np.ndarray, ...] = ()
    ) -> None:
        ndim = len(ratios)
        listed = np.concatenate([part.reshape(-1, ndim) for part in (frequencies, *shared)])
        self.log_radius = np.log(np.linalg.norm(listed, axis=1))
        self.theta = np.arctan2(listed[:, -1], listed[:, 0])
        self.waves = angular_waves(self.theta)
        self._weights = np.broadcast_to(weights, frequencies.shape[:2])
        self._volume = ratios.prod()

    def means(self, logs: np.ndarray, slopes: np.ndarray) -> WithJacobian:
        """Cells' densities and their Jacobian, from the log density ``(q,)`` and its Jacobian ``(q, p)``."""
        values = np.exp(np.clip(logs, -200, 200)) / self._volume
        end = self._weights.size
        terms = values[:end].reshape(self._weights.shape) * self._weights
        jacobian = (terms[:, None] @ slopes[:end].reshape(*terms.shape, -1))[:, 0]
        more, more_jacobian = self._shared(values[end:], slopes[end:])
        return terms.sum(1) + more, jacobian + more_jacobian

    def _shared(self, values: np.ndarray, slopes: np.ndarray) -> WithJacobian:
        return np.zeros(()), np.zeros(())


def _tail_terms(values: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """The far aliases, which fold to white noise. A ray's last term stands for the geometric series after it."""
    terms = values.reshape(-1, len(volumes)) * volumes
    rate = np.maximum(np.log(terms[:, -1 - TAIL_SPAN] / terms[:, -1]) / TAIL_SPAN, 1e-3)
    terms[:, -1] /= -np.expm1(-rate)
    return terms.ravel()


class _InterpolatedAliases(Sampling):
    """Point samples with nearly equal spacings, whose aliases are summed on a few nodes and interpolated."""

    def __init__(self, nodes: np.ndarray, ratios: np.ndarray) -> None:
        ndim = len(ratios)
        folding = Folding.of(ratios.tolist(), _ALIAS_NODES[ndim])
        near = np.asarray(folding.nodes[..., None, :] + folding.shifts)
        super().__init__(nodes / ratios, np.array(1 / nodes.shape[1]), ratios, (near, np.asarray(folding.tail)))
        self._window = np.asarray(folding.window).reshape(-1, len(folding.shifts))
        self._tail = np.asarray(folding.tail_volumes) * ratios.prod() / math.tau**ndim
        matrices = map(interpolation_matrix, nodes.reshape(-1, ndim).T, near.shape)
        spread = functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), matrices)
        spread = spread.reshape(*nodes.shape[:2], -1)
        # With the cells last, the sums over the short axes are of whole rows.
        self._spread, self._centre_spread = spread.T.reshape(spread.shape[2], -1), spread.mean(1)
        self._closest = (np.abs(folding.shifts * ratios) < 3 * math.pi).all(1)

    def _shared(self, values: np.ndarray, slopes: np.ndarray) -> WithJacobian:
        end, close, count = self._window.size, self._closest, len(self._centre_spread)
        near = values[:end].reshape(self._window.shape) * self._window
        far = _tail_terms(values[end:], self._tail)
        near_slopes = slopes[:end].reshape(*near.shape, -1)
        # Under blur the log of a sum of aliases has creases, but that of each one is a parabola.
        totals = np.vstack([near[:, close].T, near[:, ~close].sum(1) + far.sum()]) + 1e-300
        rest = (near[:, None, ~close] @ near_slopes[:, ~close])[:, 0] + far @ slopes[end:]
        moves = np.concatenate([near_slopes[:, close], (rest / totals[-1][:, None])[:, None]], axis=1)
        aliases = np.exp(np.minimum(np.log(totals) @ self._spread, 200)).reshape(len(totals), -1, count).mean(1).T
        # The Jacobian need not be exact, so the aliases' slopes are those at the cell's centre.
        centres = (self._centre_spread @ moves.reshape(len(moves), -1)).reshape(count, len(totals), -1)
        return aliases.sum(1), (aliases[:, None] @ centres)[:, 0]


class _SummedAliases(Sampling):
    """Point samples with very unequal spacings. Each cell sums its own aliases, the far ones in groups."""

    def __init__(self, nodes: np.ndarray, ratios: np.ndarray) -> None:
        own = nodes / ratios
        shifts, copies = _grouped_shifts(ratios)
        closest = (np.abs(shifts * ratios) < 3 * math.pi).all(1) & (np.abs(shifts) < math.pi).all(1)
        # Those along a coarse axis are as strong as the cell's own density, and vary over it as much.
        strong = (own[:, :, None] + np.vstack([0 * ratios, shifts[closest]])).reshape(len(own), -1, len(ratios))
        weak = own.mean(1, keepdims=True) + shifts[~closest]
        shares = np.append(np.full(strong.shape[1], 1 / nodes.shape[1]), copies[~closest])
        frequencies = np.concatenate([strong, weak], axis=1)
        weights = shares * alias_window(np.linalg.norm(frequencies, axis=-1), ratios)
        tail, volumes = tail_rule(ratios)
        super().__init__(frequencies, weights, ratios, (tail,))
        self._tail = volumes * ratios.prod() / math.tau ** len(ratios)

    def _shared(self, values: np.ndarray, slopes: np.ndarray) -> WithJacobian:
        far = _tail_terms(values, self._tail)
        return far.sum(), far @ slopes


def _grouped_shifts(ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The aliases' shifts ``(n, d)``, and how many neighbours on their lattice each one stands for."""
    periods = math.tau / ratios
    # A box of whole shifts is split until it is small beside its distance, over which the density hardly changes.
    boxes, shifts, copies = [np.outer([-1, 1], np.round(_REACH / periods - 0.5)).astype(int)], [], []
    while boxes:
        low, high = boxes.pop()
        centre, widths = (low + high) / 2 * periods, (high - low) * periods
        if widths.max() > min(0.3 * np.linalg.norm(centre), math.pi):
            axis = np.arange(len(ratios)) == widths.argmax()
            middle = (low + high) // 2
            boxes += [np.array([low, np.where(axis, middle, high)]), np.array([np.where(axis, middle + 1, low), high])]
        elif 0 < np.linalg.norm(centre) < _REACH:
            shifts.append(centre)
            copies.append((high - low + 1).prod())
    return np.array(shifts), np.array(copies)


def sampling_for(name: SamplingName, nodes: np.ndarray, ratios: np.ndarray) -> Sampling:
    """For cells with these ``nodes`` ``(cells, 2d, d)``, in radians per step."""
    if name == "points":
        return (_SummedAliases if ratios.max() >= _UNEQUAL else _InterpolatedAliases)(nodes, ratios)
    if name == "band-limited":
        return Sampling(nodes / ratios, np.array(1 / nodes.shape[1]), ratios)
    # The mean over a cell damps the aliases so much that, along each axis, only the nearer of the two counts.
    folds = np.array(list(itertools.product((0, 1), repeat=len(ratios))))
    steps = nodes[:, :, None] - math.tau * folds * np.where(nodes < 0, -1, 1)[:, :, None]
    steps = steps.reshape(len(nodes), -1, len(ratios))
    return Sampling(steps / ratios, np.sinc(steps / math.tau).prod(-1) ** 2 / nodes.shape[1], ratios)
