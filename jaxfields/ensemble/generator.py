"""Numbered fields with their parameters, computed on a mesh of devices."""

import functools
from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Key

from jaxfields.domains import Domain, as_domain
from jaxfields.models.base import Model, check_model
from jaxfields.numerics.arrays import ArrayLike, as_float
from jaxfields.numerics.checks import as_count, check_size
from jaxfields.numerics.notices import Refusal, warn
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.serialisation import serialisable
from jaxfields.numerics.tracing import is_concrete
from jaxfields.numerics.trees import Pytree
from jaxfields.numerics.white_noise import KeyNoise, check_key, key_words
from jaxfields.samplers import planning
from jaxfields.samplers.base import Plan
from jaxfields.samplers.plan_cache import checked_plan
from jaxfields.samplers.ranges import Prior, Vary, as_prior, is_valid, spell, with_parameters
from jaxfields.samplers.sampling import MAX_VALUES, map_samples, sample_indices

Item = TypeVar("Item")

MAX_FIELDS = 2**31
_PARAMETER_STREAM = 0x70617261  # keeps the parameters' key apart from those that a sampler splits off


@serialisable
class Batch(NamedTuple):
    """``fields`` is ``(n, *shape)``. ``parameters`` maps each varied name to ``(n, ...)``. ``indices`` is ``(n,)``."""

    fields: jax.Array
    parameters: dict[str, jax.Array]
    indices: jax.Array


class Generator(Pytree):
    """All that fixes an ensemble's fields."""

    key: jax.Array
    model: Model
    prior: Prior | None
    plan: Plan
    plan_is_given: bool = eqx.field(static=True)

    def draw(self, indices: jax.Array) -> Batch:
        if (prior := self.prior) is None:
            return Batch(sample_indices(self.key, self.model, self.plan, indices), {}, indices)

        def one(index: jax.Array) -> Batch:
            key = jax.random.fold_in(KeyNoise(key_words(self.key), index).key(), _PARAMETER_STREAM)
            parameters = {name: as_float(value) for name, value in prior(key).items()}
            return Batch(
                sample_indices(self.key, with_parameters(self.model, parameters), self.plan, index), parameters, index
            )

        return map_samples(one, indices, self.plan)

    def on_devices(self, devices: Sequence[jax.Device], starts: np.ndarray, count: int) -> tuple[Batch, jax.Array]:
        """``count`` consecutive fields from each of ``starts`` ``(devices, k)``, and which of them are finite."""
        check_size("the values in one device's batch", starts.shape[1] * count * self.plan.domain.size, MAX_VALUES)
        return _sharded(self, starts.astype(np.uint32), Mesh(np.array(devices), "devices"), count)

    def redraw(self, batch: Batch, row: int) -> jax.Array:
        """A field that was not finite, by a plan of its own: a function's rare draw may be beyond the shared one."""
        index, parameters = batch.indices[row], {name: part[row] for name, part in batch.parameters.items()}
        model, named = (
            with_parameters(self.model, parameters),
            f"field {index}, with {spell(parameters) or self.model},",
        )
        if not is_valid(model):
            cause = f"{named} has parameters that are out of range"
            raise Refusal("out-of-range", cause, "keep the values of vary within the model's bounds")
        if self.prior and not self.plan_is_given:
            field = sample_indices(self.key, model, planning.plan(model, self.plan.domain), np.uint32(index))
            if np.isfinite(field).all():
                return field
        advice = (
            "give a Grid in place of the plan, or rescale" if self.plan_is_given else "rescale the model or the grid"
        )
        raise Refusal("not-finite", f"{named} is beyond the plan or beyond {batch.fields.dtype}", advice)


def make_generator(key: jax.Array, model: Model, where: Plan | Domain | ArrayLike, vary: Vary) -> Generator:
    """Check the arguments of `batches`, and choose the plan."""
    check_key(key)
    check_model(model)
    model.check()
    prior = as_prior(model, vary)
    plan, notices = checked_plan(model, where if isinstance(where, Plan) else as_domain(where), prior)
    for notice in notices:
        warn(notice)
    return Generator(key, model, prior, plan, isinstance(where, Plan))


@functools.partial(jit, static_argnames=("mesh", "count"))
def _sharded(generator: Generator, starts: jax.Array, mesh: Mesh, count: int) -> tuple[Batch, jax.Array]:
    def local(generator: Generator, starts: jax.Array) -> tuple[Batch, jax.Array]:
        own = starts[jax.lax.axis_index("devices")]
        batch = generator.draw((own[:, None] + jnp.arange(count, dtype=np.uint32)).ravel())
        return batch, jnp.isfinite(batch.fields).all(axis=range(1, batch.fields.ndim))

    return jax.shard_map(
        local, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec("devices"), check_vma=False
    )(generator, starts)


def batches(
    key: Key[jax.Array, ""],
    model: Model,
    where: 'Plan | Domain | Annotated[ArrayLike, "*shape d"]',
    batch_size: int,
    *,
    n: int | None = None,
    start: int = 0,
    vary: Vary = None,
    devices: Sequence[jax.Device] | None = None,
) -> Iterator[Batch]:
    """Batches of fields for a training loop, each sharded over the devices along its first axis.

    Field i and its parameters depend only on the key and i. With a fixed model it is sample i of `sample`.
    The next batch is computed while you use this one.

    Args:
        where: a `Plan`, a `Grid` or points.
        n: how many fields in all; the last batch may be short. By default the stream runs on to 2³¹ fields.
        start: the number of the first field, to take up a stream where it stopped.
        vary: parameters to draw anew for each field. Either uniform ranges by name, such as
            ``{"hurst": (0.2, 0.8)}``, or a JAX function from a key to such a dict of values. Values out of
            range are refused: those of ranges at once, and those of a function when they are drawn. The plan is
            chosen to meet the default tolerance over all of them; if none does, a warning gives the error.
        devices: by default all, on every host.

    >>> import jax, jaxfields as jf
    >>> stream = jf.batches(jax.random.key(0), jf.FBF(0.5), jf.Grid(32), 4, n=6, vary={"hurst": (0.2, 0.8)})
    >>> [(batch.fields.shape, batch.parameters["hurst"].shape) for batch in stream]
    [((4, 32), (4,)), ((2, 32), (2,))]
    """
    batch_size, start = as_count("batch_size", batch_size), as_count("start", start, least=0)
    end = MAX_FIELDS if n is None else start + as_count("n", n)
    check_size("start + n", max(end, start), MAX_FIELDS)
    generator, devices = make_generator(key, model, where, vary), list(jax.devices() if devices is None else devices)
    count = -(-batch_size // len(devices))
    check_size("batch_size × points", batch_size * generator.plan.domain.size, MAX_VALUES)

    def launch(first: int) -> tuple[Batch, jax.Array]:
        batch, finite = generator.on_devices(devices, first + count * np.arange(len(devices))[:, None], count)
        size = min(batch_size, end - first)
        return batch if size == len(finite) else jax.tree.map(lambda part: part[:size], batch), finite

    def finish(batch: Batch, finite: jax.Array) -> Batch:
        for row in _failed_rows(finite, len(batch.indices)):
            if not finite.is_fully_addressable:  # the other hosts cannot learn of a repair
                cause = f"field {row} of a batch has parameters that are out of range or beyond the plan"
                raise Refusal("not-finite", cause, "bound the values of vary")
            batch = batch._replace(fields=batch.fields.at[row].set(generator.redraw(batch, row)))
        return batch

    return (finish(*launched) for launched in one_ahead(map(launch, range(start, end, batch_size))))


def _failed_rows(finite: jax.Array, size: int) -> list[int]:
    """Those of the first ``size`` fields that this process holds and that are not finite. A trace shows none."""
    shards = finite.addressable_shards if is_concrete(finite) else []
    rows = ((shard.index[0].start or 0) + row for shard in shards for row in np.flatnonzero(~np.asarray(shard.data)))
    return sorted(int(row) for row in rows if row < size)


def one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The same items, each started before the one before it is handed on: JAX computes in the background."""
    waiting: list[Item] = []
    for item in items:
        yield from waiting
        waiting = [item]
    yield from waiting
