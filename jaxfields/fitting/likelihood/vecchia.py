"""Vecchia's (1988) approximation: each value is predicted from a few earlier ones by ordinary kriging.

With K the covariance of the neighbours' differences from the predicted site, the weights are ``K⁻¹1 / 1ᵀK⁻¹1`` and the
variance is ``1 / 1ᵀK⁻¹1``. The product of these conditional laws is itself a Gaussian law, so its score is unbiased
under the true model, and all that the approximation loses is some information.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain, Grid, points_at
from jaxfields.fitting.likelihood.patterns import Patterns, distinct_lags, find_patterns
from jaxfields.fitting.likelihood.readings import (
    IMPOSSIBLE,
    SCALES,
    Derivatives,
    Readings,
    Restricted,
    Sums,
    box_of,
    by_scale,
    increment_covariance,
    lag_codes,
    lags_of,
    with_slopes,
)
from jaxfields.models.base import Model, has_variogram
from jaxfields.numerics.arrays import as_float, matmul, take_rows, to_device
from jaxfields.numerics.decompositions import positive_solver
from jaxfields.numerics.double import Wide
from jaxfields.numerics.polynomials import monomials
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.trees import Pytree, Tree, replace

_PAIRS_AT_ONCE = 2**19
_ROWS_AT_ONCE = 2**15  # of a Gram matrix's sum
_JITTER = 1e-12  # of a variance, so that rounding cannot fail a smooth model's factorisation


class Conditionals(NamedTuple):
    """For each pattern."""

    weights: jax.Array  # (patterns, neighbours)
    log_variance: jax.Array
    live: jax.Array  # 0 if the model fixes the site's difference from a neighbour, and 1 otherwise


class Grams(Pytree):
    """Sums over the pixels of each pattern that many share. Here d is a pixel's neighbours less itself.

    A term of the trend has ``d = basis(pixel) · expansion``, where the basis holds the polynomials of lower degree.
    """

    pattern: jax.Array  # (entries,)
    group: jax.Array  # (entries,)
    products: Wide  # (entries, neighbours, neighbours): Σ d dᵀ, over the members too
    moments: Wide  # (entries, basis, neighbours, members): Σ basis ⊗ d
    basis: Wide  # (entries, basis, basis)
    expansion: Wide  # (entries, basis, neighbours, terms)


class LagTable(Pytree):
    """The distinct lags within a grid's patterns."""

    lags: Wide
    codes: jax.Array  # (sites,): `lag_codes`
    slots: jax.Array  # for each difference of those, its place in `Readings.table`


class Vecchia(Pytree):
    targets: jax.Array  # (n,): those that no Gram matrix holds come first
    pattern: jax.Array  # (n,)
    offsets: jax.Array  # (patterns, neighbours)
    scales: jax.Array  # (patterns,)
    examples: jax.Array  # (patterns,)
    counts: jax.Array  # (patterns,), of targets
    table: LagTable | None
    grams: Grams | None
    loose: int = eqx.field(static=True)  # how many come first

    @classmethod
    def of(cls, domain: Domain, known: np.ndarray, neighbours: int, values: np.ndarray | None, degree: int) -> Self:
        """``known`` is ``(groups, sites)``. The ``values`` of `Readings` are summed now, if they are given."""
        patterns = find_patterns(domain, known, neighbours)
        table, grams, loose = None, None, len(patterns.targets)
        if isinstance(domain, Grid):
            used = distinct_lags(patterns, domain)
            slots = (np.cumsum(used) - 1).astype(np.int32)
            table = LagTable(
                lags_of(np.flatnonzero(used)[1:], domain), to_device(lag_codes(domain.shape)), to_device(slots)
            )
            if values is not None:
                patterns, loose, grams = _summed(patterns, domain, values, degree)
        counts = np.bincount(patterns.pattern).astype(np.int32)
        targets, pattern, offsets, scales = map(to_device, patterns)
        examples = to_device(patterns.examples())
        return cls(targets, pattern, offsets, scales, examples, to_device(counts), table, grams, loose)

    def _for(self, model: Model) -> Self:
        """A model with no variogram gives each site weights of its own."""
        if model.has_variogram() or self.table is None:
            return self
        count = len(self.targets)
        own = {"offsets": self.offsets[self.pattern], "scales": self.scales[self.pattern], "examples": self.targets}
        alone = {"pattern": jnp.arange(count), "counts": jnp.ones(count, np.int32)}
        return replace(self, **own, **alone, table=None, grams=None, loose=count)

    def _parameters(self, readings: Readings, model: Model, nugget: jax.Array) -> jax.Array | tuple[Model, jax.Array]:
        """What `_covariances` needs."""
        if self.table is not None and has_variogram(model):
            return readings.table(model, nugget, self.table.lags)
        return model, nugget

    def _covariances(
        self, readings: Readings, parameters: jax.Array | tuple[Model, jax.Array], rows: jax.Array
    ) -> jax.Array:
        """K ``(rows, neighbours, neighbours)`` for some patterns. It is 0 for padding."""
        sites = self.examples[rows, None] + jnp.pad(self.offsets[rows], ((0, 0), (1, 0)))
        if isinstance(parameters, tuple):
            semivariances = readings.semivariances(*parameters, sites)
        else:
            assert self.table is not None
            codes = take_rows(self.table.codes, sites % readings.sites if readings.groups > 1 else sites)
            semivariances = take_rows(
                parameters, take_rows(self.table.slots, jnp.abs(codes[:, :, None] - codes[:, None]))
            )
        return increment_covariance(semivariances[:, 1:, 1:], semivariances[:, 0, 1:])

    def _each(self, function: Callable[[jax.Array], Tree], share: int = 1) -> Tree:
        """A function of some rows of patterns, for all of them."""
        patterns, neighbours = self.offsets.shape
        return map_rows(function, jnp.arange(patterns), _PAIRS_AT_ONCE // (share * neighbours**2))

    def _sums(self, readings: Readings, conditionals: Conditionals) -> Sums:
        weights, log_variance, live = conditionals
        weights = weights * jnp.where(live > 0, jnp.exp(-log_variance / 2), IMPOSSIBLE)[:, None]
        counts = readings.members * self.counts * live
        sums = self._loose_sums(readings, weights)
        if self.grams is not None:
            sums = tuple(map(jnp.add, sums, self._gram_sums(readings, self.grams, weights)))
        return Sums(matmul(counts, log_variance + readings.log_unit()), by_scale(self.scales, counts), *sums)

    def _loose_sums(self, readings: Readings, weights: jax.Array) -> tuple[jax.Array, ...]:
        targets, pattern = self.targets[: self.loose], self.pattern[: self.loose]
        differences = readings.columns(targets[:, None] + self.offsets[pattern]) - readings.columns(targets)[:, None]
        residuals = (weights[pattern][..., None] * differences).sum(1)
        own, terms = residuals[:, : readings.members], residuals[:, readings.members :]
        products = terms[:, :, None] * own[:, None], terms[:, :, None] * terms[:, None]
        return _collected(readings, self.scales[pattern], targets // readings.sites, (own**2).sum(1), *products)

    def _gram_sums(self, readings: Readings, grams: Grams, weights: jax.Array) -> tuple[jax.Array, ...]:
        einsum = functools.partial(jnp.einsum, precision="highest")
        own = weights[grams.pattern]
        terms = einsum("ebnt,en->ebt", grams.expansion.joined(), own)
        return _collected(
            readings,
            self.scales[grams.pattern],
            grams.group,
            (own[:, :, None] * grams.products.joined() * own[:, None]).sum((1, 2)),
            einsum("ebt,ebnm,en->etm", terms, grams.moments.joined(), own),
            einsum("ebt,ebc,ecu->etu", terms, grams.basis.joined(), terms),
        )

    def sums(self, readings: Readings, model: Model, nugget: jax.Array) -> Sums:
        scheme = self._for(model)
        parameters = scheme._parameters(readings, model, nugget)

        def conditionals(rows: jax.Array) -> Conditionals:
            covariances = scheme._covariances(readings, parameters, rows)
            return jax.vmap(lambda *args: _kriging(*args)[0])(covariances, scheme.offsets[rows] != 0)

        return scheme._sums(readings, scheme._each(conditionals))

    def derivatives(
        self, readings: Readings, decode: Callable[[jax.Array], tuple[Model, jax.Array]], vector: jax.Array
    ) -> Derivatives:
        """In one pass, with one factorisation for each pattern (Guinness, 2021)."""
        scheme = self._for(decode(vector)[0])
        parameters, slopes = with_slopes(lambda vector: scheme._parameters(readings, *decode(vector)), vector)

        def linearised(rows: jax.Array) -> tuple[Conditionals, jax.Array, jax.Array, jax.Array]:
            def push(slope: object) -> tuple[jax.Array, jax.Array]:
                return jax.jvp(lambda at: scheme._covariances(readings, at, rows), (parameters,), (slope,))

            covariances, changes = jax.vmap(push, 0, (None, 1))(slopes)
            return jax.vmap(_linearised_kriging)(covariances, scheme.offsets[rows] != 0, changes)

        def deviance(conditionals: Conditionals) -> tuple[jax.Array, Restricted]:
            restricted = scheme._sums(readings, conditionals).restricted(readings.log_unit())
            return restricted.deviance(), restricted

        conditionals, of_weights, of_log_variance, information = scheme._each(linearised, 1 + len(vector) // 4)
        pulled, restricted = jax.grad(deviance, has_aux=True)(conditionals)
        gradient = (of_weights * pulled.weights[..., None]).sum((0, 1)) + matmul(pulled.log_variance, of_log_variance)
        counts = readings.members * scheme.counts * conditionals.live
        totals = jnp.tensordot(counts, information, 1, precision="highest")
        return Derivatives(restricted, gradient, totals, by_scale(scheme.scales, counts[:, None] * of_log_variance))


def _kriging(covariance: jax.Array, real: jax.Array) -> tuple[Conditionals, Callable[[jax.Array], jax.Array]]:
    """One pattern's conditional law, and the solver of its K. The neighbours that are not ``real`` are padding."""
    identity = jnp.eye(len(real), dtype=bool)
    fixed = real & (jnp.diagonal(covariance) == 0)
    varies = real & ~fixed
    solver = positive_solver(jnp.where(identity, jnp.where(varies, covariance * (1 + _JITTER), 1), covariance))
    solved = solver(as_float(varies))
    live = ~fixed.any()
    precision = jnp.where(live, solved.sum(), 1)
    weights = jnp.where(live, solved / precision, fixed)
    return Conditionals(weights, -jnp.log(precision), as_float(live)), solver


def _linearised_kriging(
    covariance: jax.Array, real: jax.Array, changes: jax.Array
) -> tuple[Conditionals, jax.Array, jax.Array, jax.Array]:
    """The law, the slopes of its weights and log variance for ``changes`` ``(p, m, m)`` of K, and its information."""
    conditionals, solver = _kriging(covariance, real)
    weights, precision = conditionals.weights, jnp.exp(-conditionals.log_variance)
    pushed = (changes * weights).sum(-1).T * conditionals.live
    solved = solver(pushed)
    of_log_variance = precision * (weights[:, None] * pushed).sum(0)
    information = (
        precision * (pushed[:, :, None] * solved[:, None]).sum(0) - jnp.outer(of_log_variance, of_log_variance) / 2
    )
    return conditionals, jnp.outer(weights, of_log_variance) - solved, of_log_variance, information


def _collected(
    readings: Readings, scales: jax.Array, groups: jax.Array, squares: jax.Array, *of_trend: jax.Array
) -> tuple[jax.Array, ...]:
    """The squares summed by scale, and the trend's products by scale and group."""
    sums = (jnp.zeros((SCALES, readings.groups, *part.shape[1:])).at[scales, groups].add(part) for part in of_trend)
    return by_scale(scales, squares), *sums


def _summed(patterns: Patterns, grid: Grid, values: np.ndarray, degree: int) -> tuple[Patterns, int, Grams | None]:
    """The patterns with their loose targets first, the number of those, and the Gram matrices of the rest."""
    neighbours = patterns.offsets.shape[1]
    groups = len(values) // grid.size if degree else 1  # each group has a trend of its own
    entries = patterns.pattern.astype(np.int64) * groups + patterns.targets // grid.size % groups
    distinct, entry, counts = np.unique(entries, return_inverse=True, return_counts=True)
    shared = counts * values.shape[1] >= neighbours // 2  # below this a Gram matrix is more work than the values
    order = np.argsort(np.where(shared[entry], entry, -1), kind="stable")
    patterns = patterns._replace(targets=patterns.targets[order], pattern=patterns.pattern[order])
    loose = int(counts[~shared].sum())
    if not shared.any():
        return patterns, loose, None
    pattern, group = np.divmod(distinct[shared], groups)
    each = np.split(patterns.targets[loose:], np.cumsum(counts[shared])[:-1])
    sums = [
        _gram(targets, offsets, grid, values, degree)
        for targets, offsets in zip(each, patterns.offsets[pattern], strict=True)
    ]
    return (
        patterns,
        loose,
        Grams(to_device(pattern), to_device(group), *(Wide.of(np.array(part)) for part in zip(*sums, strict=True))),
    )


def _gram(targets: np.ndarray, offsets: np.ndarray, grid: Grid, values: np.ndarray, degree: int) -> list[np.ndarray]:
    """One entry of `Grams`, from its products on."""
    centre, half = box_of(grid)

    def places(sites: np.ndarray) -> np.ndarray:
        return (points_at(grid, sites % grid.size) - centre) / half

    def sums(part: np.ndarray) -> tuple[np.ndarray, ...]:
        differences = values[part + offsets[:, None]] - values[part]
        basis = monomials(places(part), degree - 1, lowest=0) if degree else np.zeros((len(part), 0))
        flat = differences.reshape(len(offsets), -1)
        return flat @ flat.T, np.einsum("pb,npm->bnm", basis, differences), basis.T @ basis

    parts = np.array_split(targets, -(-len(targets) * values.shape[1] // _ROWS_AT_ONCE))
    totals = [np.sum(column, axis=0) for column in zip(*map(sums, parts), strict=True)]
    # The expansion holds at every place, so any places in general position give it.
    trials = np.random.default_rng(0).uniform(-1, 1, (2 * len(totals[2]), 1, grid.ndim))
    moved = trials + (places(targets[0] + offsets) - places(targets[:1]))
    changes = monomials(moved, degree) - monomials(trials, degree)
    return [*totals, np.tensordot(np.linalg.pinv(monomials(trials[:, 0], degree - 1, lowest=0)), changes, 1)]
