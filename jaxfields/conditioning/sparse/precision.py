"""Vecchia's sparse factor of a precision matrix, and the sweeps that multiply and solve with it.

Each site is ``weights · neighbours + error``, with independent errors. With B the weights and D the errors' variances,
the precision is ``(I − B)ᵀ D⁻¹ (I − B)``. Fields are columns ``(slots, columns)``.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxfields.conditioning.sparse.graph import Graph
from jaxfields.models.base import Model
from jaxfields.numerics.arrays import take_rows
from jaxfields.numerics.programs import control
from jaxfields.samplers.dense import Kernel
from jaxfields.samplers.vecchia import regressions

_JITTER = 1e-6  # on the neighbours' correlations. With less, a smooth model's weights grow without bound
_VAGUE = 1e-9  # the precision of an unknown level, against that of the coarsest difference


class SparseFactor(NamedTuple):
    """``I − B``."""

    neighbours: jax.Array  # (stages, width, neighbours)
    weights: jax.Array

    def _sweep(
        self, step: Callable[..., jax.Array], columns: jax.Array, *others: jax.Array, reverse: bool = False
    ) -> jax.Array:
        """``columns = step(columns, a stage's first slot, its neighbours, its weights, its others)`` for each stage."""
        stages, width, _ = self.neighbours.shape
        others = tuple(other.reshape(stages, width, *other.shape[1:]) for other in others)
        items = (width * jnp.arange(stages), self.neighbours, self.weights, *others)
        return control.scan(lambda columns, item: (step(columns, *item), None), columns, items, reverse=reverse)[0]

    def times(self, columns: jax.Array) -> jax.Array:
        def predict(_: None, stage: tuple[jax.Array, jax.Array]) -> tuple[None, jax.Array]:
            return None, _gathered(columns, *stage)

        return columns - control.scan(predict, None, (self.neighbours, self.weights))[1].reshape(columns.shape)

    def transposed_times(self, columns: jax.Array) -> jax.Array:
        def step(total: jax.Array, _: jax.Array, near: jax.Array, weights: jax.Array, own: jax.Array) -> jax.Array:
            return _scattered(total, near, -weights, own)

        return self._sweep(step, columns, columns)

    def solve(self, columns: jax.Array) -> jax.Array:
        """From coarse to fine."""

        def step(found: jax.Array, first: jax.Array, near: jax.Array, weights: jax.Array, own: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_slice_in_dim(found, own + _gathered(found, near, weights), first, 0)

        return self._sweep(step, jnp.zeros_like(columns), columns)

    def transposed_solve(self, columns: jax.Array) -> jax.Array:
        """From fine to coarse."""

        def step(found: jax.Array, first: jax.Array, near: jax.Array, weights: jax.Array) -> jax.Array:
            return _scattered(found, near, weights, jax.lax.dynamic_slice_in_dim(found, first, len(near)))

        return self._sweep(step, columns, reverse=True)

    def damped(self, gains: jax.Array) -> "SparseFactor":
        """With each site's weights multiplied by its gain."""
        return self._replace(weights=self.weights * gains.reshape(*self.weights.shape[:2], 1))

    def gathered_information(self, own: jax.Array, precision: jax.Array, fixed: jax.Array) -> jax.Array:
        """About how much the data at each site and at all later ones tell of it, as a precision.

        A site passes on what it knows, less what its own error hides. Its neighbours share that by squared weight.
        """

        def step(
            known: jax.Array, first: jax.Array, near: jax.Array, weights: jax.Array, link: jax.Array, exact: jax.Array
        ) -> jax.Array:
            here = jax.lax.dynamic_slice_in_dim(known, first, len(near))[:, 0]
            passed = link * jnp.where(exact, 1, here / jnp.maximum(here + link, 1e-300)) * weights.sum(1) ** 2
            squares = jnp.maximum(weights, 0) ** 2
            return _scattered(known, near, squares, (passed / jnp.maximum(squares.sum(1), 1e-30))[:, None])

        return self._sweep(step, own[:, None], precision, fixed, reverse=True)[:, 0]


def _gathered(columns: jax.Array, near: jax.Array, weights: jax.Array) -> jax.Array:
    return jnp.einsum("sn,snc->sc", weights, take_rows(columns, near), precision="highest")


def _scattered(columns: jax.Array, near: jax.Array, weights: jax.Array, own: jax.Array) -> jax.Array:
    return columns.at[near].add(
        weights[..., None] * own[:, None], mode="promise_in_bounds", wrap_negative_indices=False
    )


class SparsePrior(NamedTuple):
    factor: SparseFactor
    precision: jax.Array  # (slots,): D⁻¹
    fixed: jax.Array  # true where the field is 0: in an empty slot, or at the origin of a fractional field

    @classmethod
    def of(cls, model: Model, graph: Graph, with_level: bool) -> Self:
        """Without the level, adding a constant to the field leaves its density as it is."""
        kernel = Kernel.of(model, graph.sites, with_level, graph.nodes)
        slopes, deviation, varies = regressions(kernel, graph.neighbours, with_level, _JITTER)
        alone = graph.neighbours[:, 0] == jnp.arange(len(deviation))
        fixed = (graph.colours < 0) | ~varies
        nearest = 1 + slopes[:, -1:] - slopes[:, :-1].sum(1, keepdims=True)
        weights = jnp.where((alone | fixed)[:, None], 0, jnp.hstack([nearest, slopes[:, :-1]]))
        known = ~fixed & (deviation > 0)
        precision = jnp.where(known, jnp.where(known, deviation, 1) ** -2, 0)
        if not with_level:
            precision = precision.at[0].set(_VAGUE / jax.lax.stop_gradient(deviation).max() ** 2)
        shape = graph.stages, -1, weights.shape[1]
        return cls(SparseFactor(graph.neighbours.reshape(shape), weights.reshape(shape)), precision, fixed)

    def whitened(self, columns: jax.Array) -> jax.Array:
        """``D^(−½) (I − B)`` times the columns."""
        return jnp.sqrt(self.precision + 1e-300)[:, None] * self.factor.times(columns)

    def pulled(self, whitened: jax.Array) -> jax.Array:
        """The transpose of `whitened`."""
        return self.factor.transposed_times(jnp.sqrt(self.precision + 1e-300)[:, None] * whitened)
