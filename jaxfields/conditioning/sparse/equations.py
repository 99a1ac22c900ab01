"""The posterior's precision ``P = Q + Aᵀ N⁻¹ A``, and what conjugate gradients get from it. For `in_float64`.

Q is the prior's sparse precision, A observes the field and N is the noise. Sites that were measured with no noise are
held fixed. The preconditioner ``S Sᵀ`` is a Vecchia factor of the posterior itself: the prior's, with each site's
weights and variance shrunk by what the data tell of that site.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.conditioning.solver import Linear, solve
from jaxfields.conditioning.sparse.graph import COLOURS
from jaxfields.conditioning.sparse.precision import SparseFactor, SparsePrior
from jaxfields.numerics.arrays import as_float
from jaxfields.numerics.programs import control

_PROBE_TOLERANCE = 0.1  # the solver takes a tenth of it, relative to a correction that is itself small
_LEAST_RATIO = 0.1  # of the variance to the preconditioner's, so that noise cannot make it negative


class SparseEquations(NamedTuple):
    prior: SparsePrior
    observe: Linear  # N^(−½) A, from columns at the slots to columns at the values
    fixed: jax.Array
    factor: SparseFactor  # S = factor⁻¹ · deviation
    deviation: jax.Array

    @classmethod
    def of(cls, prior: SparsePrior, observe: Linear, information: jax.Array, exact: jax.Array) -> Self:
        """``information`` is about the diagonal of ``Aᵀ N⁻¹ A``."""
        fixed = prior.fixed | exact
        factor, precision, information = jax.lax.stop_gradient((prior.factor, prior.precision, information))
        total = jnp.where(fixed, 1, precision + factor.gathered_information(information, precision, fixed))
        variance = jnp.where(fixed, 0, 1 / total)
        return cls(prior, observe, fixed, factor.damped(precision * variance), jnp.sqrt(variance)[:, None])

    def _free(self, columns: jax.Array) -> jax.Array:
        return jnp.where(self.fixed[:, None], 0, columns)

    def pulled(self, of_prior: jax.Array, of_values: jax.Array) -> jax.Array:
        """The force on the free sites, from whitened misfits of the prior and of the values."""
        (seen,) = jax.vjp(self.observe, jnp.zeros_like(of_prior))[1](of_values)
        return self._free(self.prior.pulled(of_prior) + seen)

    def _times(self, columns: jax.Array) -> jax.Array:
        columns = self._free(columns)
        return self.pulled(self.prior.whitened(columns), self.observe(columns))

    def _covariance(self, columns: jax.Array) -> jax.Array:
        return self.factor.solve(self.deviation**2 * self.factor.transposed_solve(columns))

    def solve(self, right: jax.Array, tolerance: float) -> tuple[jax.Array, jax.Array]:
        """``P⁻¹ right``, and whether it converged."""
        return solve(self._times, right, self._covariance, tolerance)

    def most_likely(self, start: jax.Array, values: jax.Array, tolerance: float) -> tuple[jax.Array, jax.Array]:
        """The posterior mean for each column of whitened ``values``. ``start`` is a guess that holds the exact ones."""
        right = self.pulled(-self.prior.whitened(start), values - self.observe(start))
        # The columns are in any units and share one stopping rule, so small ones are scaled up.
        sizes = jax.lax.stop_gradient(jnp.sqrt(((self.deviation * right) ** 2).mean(0, keepdims=True)))
        sizes = jnp.where(sizes > 0, jnp.minimum(sizes, 1), 1)
        change, converged = self.solve(right / sizes, tolerance)
        return start + sizes * change, converged

    def variance(self, signs: jax.Array, colours: jax.Array, width: int, rounds: int) -> tuple[jax.Array, jax.Array]:
        """The diagonal of ``P⁻¹``, and whether the solves converged.

        A probe ε holds random ``signs`` at the sites of one colour. Those barely share an effect, so ``Σ (Sε)²`` over
        all colours is the diagonal of ``S Sᵀ``, and ``Σ Sε · P⁻¹S⁻ᵀε`` is that of ``P⁻¹``. Their ratio is near 1, so
        it may come from fewer probes that mix the colours: ``rounds`` times ``width`` of them.
        """

        def probes(index: jax.Array, count: int) -> jax.Array:
            chosen = colours[:, None] % count == width * index + jnp.arange(width)[None]
            return self._free(jnp.where(chosen, signs[:, None], 0))

        def squares(index: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (self.factor.solve(self.deviation * probes(index, COLOURS)) ** 2).sum(1), jnp.ones((), bool)

        def products(index: jax.Array) -> tuple[jax.Array, jax.Array]:
            white = probes(index, width * rounds)
            near = self.factor.solve(self.deviation * white)
            right = self._free(self.factor.transposed_times(white / jnp.where(self.deviation > 0, self.deviation, 1)))
            change, converged = self.solve(right - self._times(near), _PROBE_TOLERANCE)
            return jnp.stack([(near * change).sum(1), (near**2).sum(1)]), converged

        (excess, total), converged = _summed(products, (2, len(signs)), rounds)
        diagonal = total if width * rounds == COLOURS else _summed(squares, signs.shape, COLOURS // width)[0]
        return diagonal * jnp.maximum(1 + excess / jnp.where(total > 0, total, 1), _LEAST_RATIO), converged


def _summed(
    term: Callable[[jax.Array], tuple[jax.Array, jax.Array]], shape: tuple[int, ...], count: int
) -> tuple[jax.Array, jax.Array]:
    def add(total: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        found, converged = term(index)
        return total + found, converged

    total, converged = control.scan(add, as_float(jnp.zeros(shape)), jnp.arange(count, dtype=np.int32))
    return total, converged.all()
