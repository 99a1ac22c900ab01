"""The exact restricted likelihood, from one Cholesky factorisation for each group of fields."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain, Grid, points_at
from jaxfields.fitting.likelihood.readings import (
    IMPOSSIBLE,
    SCALES,
    Derivatives,
    Readings,
    Restricted,
    Sums,
    by_scale,
    increment_covariance,
    lag_codes,
    lags_of,
    scale_of,
    with_slopes,
)
from jaxfields.models.base import Model, has_variogram
from jaxfields.numerics.arrays import as_float, matmul, to_device
from jaxfields.numerics.decompositions import solve, solve_lower
from jaxfields.numerics.double import Wide
from jaxfields.numerics.neighbours import coarse_to_fine
from jaxfields.numerics.programs.batching import map_items
from jaxfields.numerics.trees import Pytree
from jaxfields.samplers.dense import semidefinite_factor


class Exact(Pytree):
    sites: jax.Array  # (n,): those that some group has, from coarse to fine
    known: jax.Array  # (groups, n)
    scales: jax.Array  # (n,)
    lags: Wide | None  # on a grid: its distinct lags, and
    slots: jax.Array | None  # (n, n), the place of each pair in `Readings.table`

    @classmethod
    def of(cls, domain: Domain, known: np.ndarray) -> Self:
        """``known`` is ``(groups, sites)``."""
        used = np.flatnonzero(known.any(0))
        sites = used[coarse_to_fine(points_at(domain, used))]
        scales = to_device(scale_of(np.arange(len(sites)) + 1, len(sites)))
        if not isinstance(domain, Grid):
            return cls(to_device(sites), to_device(known[:, sites]), scales, None, None)
        codes = lag_codes(domain.shape)[sites]
        distinct, places = np.unique(np.abs(codes[:, None] - codes), return_inverse=True)
        slots = to_device(places.reshape(len(sites), -1).astype(np.int32))
        return cls(to_device(sites), to_device(known[:, sites]), scales, lags_of(distinct[1:], domain), slots)

    def _semivariances(self, readings: Readings, model: Model, nugget: jax.Array) -> jax.Array:
        if self.lags is not None and has_variogram(model):
            return readings.table(model, nugget, self.lags)[self.slots]
        return readings.semivariances(model, nugget, self.sites)

    def _covariance(self, semivariances: jax.Array, group: jax.Array) -> jax.Array:
        """Of the differences from the group's first site. It is 0 for that site and for the holes."""
        known = self.known[group]
        covariance = increment_covariance(semivariances, semivariances[known.argmax()])
        return jnp.where(known[:, None] & known[None], covariance, 0)

    def _references(self, semivariances: jax.Array, group: jax.Array) -> jax.Array:
        """The site from which each is measured: an earlier one that the model makes equal to it, or else the first."""
        known = self.known[group]
        twins = ((semivariances == 0) & known).argmax(1)
        return jnp.where(known & (twins < jnp.arange(len(known))), twins, known.argmax())

    def _factors(self, semivariances: jax.Array, group: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Whether each difference varies, its inverse standard deviation, and the factor of their correlation."""
        new = self._references(semivariances, group) == self.known[group].argmax()
        deviation, factor = semidefinite_factor(self._covariance(semivariances, group) * (new[:, None] & new))
        live = deviation != 0
        return live, jnp.where(live, 1 / jnp.where(live, deviation, 1), IMPOSSIBLE * self.known[group]), factor

    def _sums(self, readings: Readings, semivariances: jax.Array) -> Sums:
        members = readings.members

        def of_group(group: jax.Array) -> Sums:
            live, inverse, factor = self._factors(semivariances, group)
            columns = readings.columns(self.sites + group * readings.sites)
            differences = columns - columns[self._references(semivariances, group)]
            residuals = solve_lower(factor, differences * inverse[:, None])
            own, terms = residuals[:, :members], residuals[:, members:]
            logs = (
                2 * jnp.log(jnp.where(live, jnp.diagonal(factor) / jnp.where(live, inverse, 1), 1))
                + readings.log_unit()
            )
            weights = as_float(self.scales == jnp.arange(SCALES)[:, None])
            return Sums(
                members * (logs * live).sum(),
                members * by_scale(self.scales, as_float(live)),
                by_scale(self.scales, (own**2).sum(1)),
                jnp.einsum("sn,na,nm->sam", weights, terms, own, precision="highest"),
                jnp.einsum("sn,na,nb->sab", weights, terms, terms, precision="highest"),
            )

        each = map_items(jax.checkpoint(of_group) if readings.groups > 1 else of_group, jnp.arange(readings.groups), 1)
        return Sums(*(part.sum(0) for part in each[:3]), *(jnp.moveaxis(part, 0, 1) for part in each[3:]))

    def sums(self, readings: Readings, model: Model, nugget: jax.Array) -> Sums:
        return self._sums(readings, self._semivariances(readings, model, nugget))

    def derivatives(
        self, readings: Readings, decode: Callable[[jax.Array], tuple[Model, jax.Array]], vector: jax.Array
    ) -> Derivatives:
        semivariances, slopes = with_slopes(lambda vector: self._semivariances(readings, *decode(vector)), vector)

        def deviance(semivariances: jax.Array) -> tuple[jax.Array, Restricted]:
            restricted = self._sums(readings, semivariances).restricted(readings.log_unit())
            return restricted.deviance(), restricted

        def information(group: jax.Array) -> tuple[jax.Array, jax.Array]:
            """``½ tr(P Kⱼ P Kₖ)``, where P is the precision of what the trend leaves."""
            live, inverse, factor = self._factors(semivariances, group)
            whitening = solve_lower(factor, jnp.diag(inverse * live))
            if readings.degree:
                terms = readings.columns(self.sites)[:, readings.members :]
                terms = matmul(whitening, terms - terms[self.known[group].argmax()])
                whitening -= matmul(terms, solve(matmul(terms.T, terms), matmul(terms.T, whitening)))
            changes = jax.vmap(lambda slope: matmul(matmul(whitening, self._covariance(slope, group)), whitening.T))(
                slopes
            )
            flat = changes.reshape(len(vector), -1)
            return matmul(flat, flat.T) / 2, by_scale(self.scales, jnp.diagonal(changes, axis1=1, axis2=2).T)

        pulled, restricted = jax.grad(deviance, has_aux=True)(semivariances)
        totals = (readings.members * part.sum(0) for part in map_items(information, jnp.arange(readings.groups), 1))
        return Derivatives(restricted, (slopes * pulled).sum((1, 2)), *totals)
