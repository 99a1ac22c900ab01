"""Which earlier sites predict each site in Vecchia's approximation, worked out on the host.

On a lattice nearly all pixels of one refinement have the same pattern of neighbours. They share their kriging weights
under any model with a variogram, and the data then enter through one Gram matrix for each pattern.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfields.domains import Domain, Grid, points_at
from jaxfields.fitting.likelihood.readings import lag_codes, scale_of
from jaxfields.numerics.checks import check_size
from jaxfields.numerics.neighbours import Refinement, coarse_to_fine, nearest_earlier, refinements

MAX_WORK = 2**30  # pairs of neighbours in all patterns: a million patterns of 32, and some seconds for one evaluation
_ROWS_AT_ONCE = 2**13


class Patterns(NamedTuple):
    """Site ``targets[i]`` is predicted from the sites ``targets[i] + offsets[pattern[i]]``. Zeros are padding."""

    targets: np.ndarray  # (n,)
    pattern: np.ndarray  # (n,)
    offsets: np.ndarray  # (patterns, neighbours)
    scales: np.ndarray  # (patterns,)

    def examples(self) -> np.ndarray:
        """One target of each pattern."""
        found = np.empty(len(self.offsets), np.int32)
        found[self.pattern] = self.targets
        return found


def find_patterns(domain: Domain, known: np.ndarray, neighbours: int) -> Patterns:
    """For groups of fields whose ``known`` sites are ``(groups, sites)``."""
    parts = []
    for group, mask in enumerate(known):
        found = (
            _on_lattice(domain, mask, neighbours) if isinstance(domain, Grid) else _at_points(domain, mask, neighbours)
        )
        parts += [part._replace(targets=part.targets + group * domain.size) for part in found if len(part.targets)]
    firsts = np.cumsum([0, *(len(part.offsets) for part in parts)])
    parts = [part._replace(pattern=part.pattern + first) for part, first in zip(parts, firsts, strict=False)]
    patterns = Patterns(*(np.concatenate(column).astype(np.int32) for column in zip(*parts, strict=True)))
    return _merged(patterns, domain) if isinstance(domain, Grid) else patterns


def _own_patterns(
    ordered: np.ndarray, points: np.ndarray, ranks: np.ndarray, neighbours: int, scales: np.ndarray
) -> Patterns:
    """One pattern for each of the sites that have these ranks in the order."""
    targets = ordered[ranks]
    offsets = ordered[nearest_earlier(points, ranks, neighbours)] - targets[:, None]
    return Patterns(targets, np.arange(len(targets)), offsets, scales)


def _at_points(domain: Domain, known: np.ndarray, neighbours: int) -> Iterator[Patterns]:
    sites = np.flatnonzero(known).astype(np.int32)
    points = points_at(domain, sites)
    order = coarse_to_fine(points)
    ranks = np.arange(1, len(sites))
    yield _own_patterns(sites[order], points[order], ranks, neighbours, scale_of(ranks + 1, len(sites)))


def _on_lattice(grid: Grid, known: np.ndarray, neighbours: int) -> Iterator[Patterns]:
    known = known.reshape(grid.shape)
    numbers = np.arange(grid.size, dtype=np.int32).reshape(grid.shape)
    strides = np.array(numbers.strides) // numbers.itemsize
    ordered = [numbers.ravel()[: int(known.flat[0])]]
    irregular, scales = [], []
    count = len(ordered[0])
    for refinement in refinements(grid.shape, grid.spacing):
        added = refinement.added()
        template = refinement.template(grid.shape, grid.spacing, neighbours)
        regular = _has_all(known, refinement, template)[known[added]] & (len(template) == neighbours)
        sites = numbers[added][known[added]]
        scale = scale_of(np.array([count + len(sites) // 2]), int(known.sum()))
        if regular.any():
            yield Patterns(sites[regular], np.zeros(regular.sum(), int), (template @ strides)[None], scale)
        irregular.append(count + np.flatnonzero(~regular))
        scales.append(np.repeat(scale, len(irregular[-1])))
        ordered.append(sites)
        count += len(sites)
    order, ranks = np.concatenate(ordered), np.concatenate(irregular)
    check_pattern_count(len(ranks), neighbours)
    points = points_at(Grid(grid.shape, np.divide(grid.spacing, min(grid.spacing)).tolist()), order)
    yield _own_patterns(order, points, ranks[ranks > 0], neighbours, np.concatenate(scales)[ranks > 0])


def _has_all(known: np.ndarray, refinement: Refinement, template: np.ndarray) -> np.ndarray:
    """For each pixel that a refinement adds, whether all the pixels of the template round it are known."""
    coarse = known[tuple(slice(0, None, step) for step in refinement.steps)]
    moves = template // refinement.steps
    margins = np.abs(moves).max(0)
    padded = np.pad(coarse, np.repeat(margins[:, None], 2, axis=1))
    added = refinement._replace(steps=(1,) * known.ndim).added()
    found = np.ones(coarse[added].shape, bool)
    for corner in margins + moves:
        found &= padded[tuple(map(slice, corner, corner + coarse.shape))][added]
    return found


def _merged(patterns: Patterns, grid: Grid) -> Patterns:
    """With each pattern only once. Patterns are told apart by a 64-bit hash of their lags."""
    multipliers = np.random.default_rng(0).integers(2**63, size=patterns.offsets.shape[1])
    hashes = np.concatenate([(codes[:, 1:] - codes[:, :1]) @ multipliers for codes in _codes(patterns, grid)])
    _, kept, renamed = np.unique(hashes + patterns.scales, return_index=True, return_inverse=True)
    return Patterns(
        patterns.targets, renamed[patterns.pattern].astype(np.int32), patterns.offsets[kept], patterns.scales[kept]
    )


def _codes(patterns: Patterns, grid: Grid) -> Iterator[np.ndarray]:
    """The `lag_codes` of an example of each pattern and of its neighbours, some rows at a time."""
    codes, examples = lag_codes(grid.shape), patterns.examples()
    for start in range(0, len(examples), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        yield codes[(examples[rows, None] + np.pad(patterns.offsets[rows], ((0, 0), (1, 0)))) % grid.size]


def distinct_lags(patterns: Patterns, grid: Grid) -> np.ndarray:
    """For each difference of `lag_codes` from 0 up, whether some pattern holds it."""
    used = np.zeros(lag_codes(grid.shape)[-1] + 1, bool)
    for codes in _codes(patterns, grid):
        for place in range(codes.shape[1]):
            used[np.abs(codes[:, place:] - codes[:, place, None])] = True
    return used


def check_pattern_count(count: int, neighbours: int) -> None:
    advice = "use fewer neighbours, or a part of the data"
    check_size(
        "the number of sites with neighbours of their own × neighbours²", count * neighbours**2, MAX_WORK, advice
    )
