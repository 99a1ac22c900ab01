"""Conditioning a `Mapped` field: its values become Gaussian ones, and the Gaussian posterior is mapped back."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.conditioning.observations import KrigingData
from jaxfields.models.textures.distributions import TwoPhase
from jaxfields.models.textures.mapped import Mapped
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float, to_host
from jaxfields.numerics.programs import control
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import is_concrete
from jaxfields.samplers.textures.marginal import Marginal, lacks_marginal

_NODES = 32  # of Gauss and Hermite's rule


def as_gaussian(model: Mapped, data: KrigingData, ndim: int) -> tuple[Marginal, KrigingData]:
    """The data of ``model.field``, whose mean is 0 unless one is given."""
    if reason := lacks_marginal(model):
        raise ValueError(f"cannot condition this Mapped field: {reason}")
    if isinstance(model.distribution, TwoPhase):
        raise ValueError("cannot condition a TwoPhase field, since a phase does not tell the Gaussian value under it")
    marginal = jit(Marginal.of, static_argnums=1)(model, ndim)
    if is_concrete(marginal, data.values):
        given, (low, high) = np.asarray(data.values)[data.known], np.asarray(marginal.mapped)[[0, -1]]
        if given.min() < low - 1e-6 * abs(low) or given.max() > high + 1e-6 * abs(high):
            spans = f"{low:.4g} to {high:.4g}; got {given.min():.4g} to {given.max():.4g}"
            raise ValueError(f"values must lie within the range of the distribution, {spans}")
    values = marginal.backward(jnp.where(data.known, as_float(data.values), 0))
    nugget, mean = data.nugget + model.nugget, np.zeros(()) if data.mean is None else data.mean
    return marginal, data._replace(values=to_host(values) if is_concrete(values) else values, nugget=nugget, mean=mean)


@jit
def mapped_moments(marginal: Marginal, mean: jax.Array, variance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and the variance of the mapped value, from those of the Gaussian one."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    median, deviation = marginal.forward(mean), safe.sqrt(variance)

    def add(sums: jax.Array, rule: jax.Array) -> tuple[jax.Array, None]:
        change = marginal.forward(mean + rule[0] * deviation) - median
        return sums + rule[1] * jnp.stack([change, change**2]), None

    rules = as_float(np.column_stack([nodes, weights / weights.sum()]))
    first, second = control.scan(add, jnp.zeros((2, *mean.shape)), rules)[0]
    return median + first, jnp.maximum(second - first**2, 0)
