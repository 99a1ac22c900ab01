"""Numbered fields with their parameters, computed on a mesh of devices."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxfields.ensemble.parameters import Uniform, Vary, as_prior, with_parameters
from jaxfields.models.base import Model, check_model
from jaxfields.numerics.arrays import AnyArray, as_float
from jaxfields.numerics.checks import as_count, check_size
from jaxfields.numerics.white_noise import KeyNoise, check_key, key_words
from jaxfields.samplers import planning
from jaxfields.samplers.base import Plan
from jaxfields.samplers.sampling import MAX_VALUES, map_samples, sample_indices

MAX_FIELDS = 2**31
_PARAMETER_STREAM = 0x70617261  # keeps the parameters' key apart from those that a sampler splits off


class Batch(NamedTuple):
    """``fields`` is ``(n, *shape)``. ``parameters`` maps each varied name to ``(n, ...)``. ``indices`` is ``(n,)``."""

    fields: jax.Array
    parameters: dict[str, jax.Array]
    indices: jax.Array


class Generator(eqx.Module):
    key: AnyArray
    model: Model
    prior: Any
    plan: Plan

    def __init__(self, key: AnyArray, model: Model, where: Any, vary: Vary) -> None:
        check_key(key)
        check_model(model)
        self.key, self.model, self.prior = key, model, as_prior(model, vary)
        plans = []

        def make_plan(key: jax.Array) -> None:
            varied = with_parameters(model, self.prior(key)) if self.prior else model
            plans.append(where if isinstance(where, Plan) else planning.plan(varied, where))
            planning.check_plan(varied, plans[0])

        # Under a trace the varied parameters have no values, so the plan cannot come to depend on them.
        jax.eval_shape(make_plan, key)
        extremes = self.prior.extremes(model) if isinstance(self.prior, Uniform) else []
        self.plan = plans[0] if isinstance(where, Plan) else _widened(plans[0], extremes)
        for extreme in extremes:
            planning.check_plan(extreme, self.plan)

    def draw(self, indices: jax.Array) -> Batch:
        if self.prior is None:
            return Batch(sample_indices(self.key, self.model, self.plan, indices), {}, indices)

        def one(index: jax.Array) -> Batch:
            key = jax.random.fold_in(KeyNoise(key_words(self.key), index).key(), _PARAMETER_STREAM)
            parameters = {name: as_float(value) for name, value in self.prior(key).items()}
            return Batch(
                sample_indices(self.key, with_parameters(self.model, parameters), self.plan, index), parameters, index
            )

        return map_samples(one, indices, self.plan)

    def on_devices(self, devices: Sequence[Any], starts: np.ndarray, count: int) -> Batch:
        """``count`` consecutive fields on each device, from that device's entry of ``starts``."""
        check_size("the values in one device's batch", count * self.plan.domain.size, MAX_VALUES)
        return _sharded(self, starts.astype(np.uint32), Mesh(np.array(devices), "devices"), count)


def _widened(plan: Plan, models: list[Model]) -> Plan:
    """The plan, replaced by each model's own wherever it falls short: a long covariance needs a larger torus."""
    for model in models:
        try:
            planning.check_plan(model, plan)
        except ValueError:
            plan = planning.plan(model, plan.domain)
    return plan


@functools.partial(jax.jit, static_argnames=("mesh", "count"))
def _sharded(generator: Generator, starts: jax.Array, mesh: Mesh, count: int) -> Batch:
    def local(generator: Generator, starts: jax.Array) -> Batch:
        return generator.draw(starts[jax.lax.axis_index("devices")] + jnp.arange(count, dtype=np.uint32))

    return jax.shard_map(
        local, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec("devices"), check_vma=False
    )(generator, starts)


def batches(
    key: AnyArray,
    model: Model,
    where: Any,
    batch_size: int,
    *,
    n: int | None = None,
    start: int = 0,
    vary: Vary = None,
    devices: Sequence[Any] | None = None,
) -> Iterator[Batch]:
    """Batches of fields for a training loop, each sharded over the devices along its first axis.

    Field i and its parameters depend only on the key and i. With a fixed model it is sample i of `sample`.
    The next batch is computed while you use this one.

    Args:
        where: a `Plan`, a `Grid` or points.
        n: how many fields in all; the last batch may be short. By default the stream runs on to 2³¹ fields.
        start: the number of the first field, to take up a stream where it stopped.
        vary: parameters to draw anew for each field. Either uniform ranges by name, such as
            ``{"hurst": (0.2, 0.8)}``, or a JAX function from a key to such a dict of values. If a function
            gives values out of range, the field is NaN.
        devices: by default all, on every host.

    >>> import jax, jaxfields as jf
    >>> stream = jf.batches(jax.random.key(0), jf.FBF(0.5), jf.Grid(32), 4, n=6, vary={"hurst": (0.2, 0.8)})
    >>> [(batch.fields.shape, batch.parameters["hurst"].shape) for batch in stream]
    [((4, 32), (4,)), ((2, 32), (2,))]
    """
    batch_size, start = as_count("batch_size", batch_size), as_count("start", start, least=0)
    end = MAX_FIELDS if n is None else start + as_count("n", n)
    check_size("start + n", max(end, start), MAX_FIELDS)
    generator, devices = Generator(key, model, where, vary), list(jax.devices() if devices is None else devices)
    count = -(-batch_size // len(devices))
    check_size("batch_size × points", batch_size * generator.plan.domain.size, MAX_VALUES)

    def compute(first: int) -> Batch:
        batch = generator.on_devices(devices, first + count * np.arange(len(devices)), count)
        size = min(batch_size, end - first)
        return batch if size == len(batch.indices) else jax.tree.map(lambda part: part[:size], batch)

    return one_ahead(map(compute, range(start, end, batch_size)))


def one_ahead(items: Iterator[Any]) -> Iterator[Any]:
    """The same items, each started before the one before it is handed on: JAX computes in the background."""
    waiting: list[Any] = []
    for item in items:
        yield from waiting
        waiting = [item]
    yield from waiting
