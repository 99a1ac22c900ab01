"""JAX's loops and branches, made to work under ``shard_map``.

There a value's type says over which mesh axes it varies, and JAX refuses a loop whose carry starts as a constant and
then varies, or branches that differ so. These forms first cast such values, which moves no data. Elsewhere they are
JAX's.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import jax

Carry = TypeVar("Carry")
Item = TypeVar("Item")
Result = TypeVar("Result")
Axes = frozenset[Hashable]


def scan(
    step: Callable[[Carry, Item], tuple[Carry, Result]],
    carry: Carry,
    items: Item | None = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[Carry, Result]:
    def first_step(carry: Carry) -> Carry:
        return step(carry, jax.tree.map(lambda leaf: leaf[0], items))[0]

    return jax.lax.scan(step, settled(first_step, carry), items, length, reverse)


def while_loop(going: Callable[[Carry], jax.Array], step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    # Devices that stop at different times hold different carries.
    carry = settled(lambda carry: varying_with(step(carry), going(carry)), carry)
    return jax.lax.while_loop(
        going, lambda carry: varying_with(step(carry), going(carry) if _is_mapped() else ()), carry
    )


def fori_loop(count: int | jax.Array, step: Callable[[jax.Array, Carry], Carry], carry: Carry) -> Carry:
    start = count * 0
    carry = settled(lambda carry: step(jax.numpy.asarray(start), carry), varying_with(carry, count))
    return jax.lax.fori_loop(start, count, step, carry)


def cond(chosen: jax.Array, first: Callable[..., Result], second: Callable[..., Result], *operands: object) -> Result:
    if not _is_mapped():
        return jax.lax.cond(chosen, first, second, *operands)
    pairs = zip(_result_axes(first, *operands), _result_axes(second, *operands), strict=True)
    axes = [one | other | _axes(jax.typeof(chosen)) for one, other in pairs]
    return jax.lax.cond(
        chosen, lambda *args: _cast(first(*args), axes), lambda *args: _cast(second(*args), axes), *operands
    )


def varying_with(tree: Carry, others: object) -> Carry:
    """The tree, with each leaf varying over every mesh axis that any of the ``others`` does."""
    if not _is_mapped():
        return tree
    axes: Axes = frozenset().union(*(_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(others)))
    return _cast(tree, [axes] * len(jax.tree.leaves(tree)))


def settled(step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """The carry, varying over all the axes that it would come to vary over."""
    while _is_mapped():
        wanted = _result_axes(step, carry)
        if all(axes <= _axes(jax.typeof(leaf)) for axes, leaf in zip(wanted, jax.tree.leaves(carry), strict=True)):
            break
        carry = _cast(carry, wanted)
    return carry


def _is_mapped() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _axes(kind: jax.core.AbstractValue) -> Axes:
    manual = getattr(kind, "manual_axis_type", None)
    return manual.varying if manual is not None else getattr(kind, "vma", frozenset())  # its name in JAX 0.8


def _result_axes(function: Callable[..., object], *args: object) -> list[Axes]:
    return list(map(_axes, jax.make_jaxpr(lambda *args: function(*args))(*args).out_avals))


def _cast(tree: Carry, wanted: Sequence[Axes]) -> Carry:
    def cast(leaf: jax.Array, axes: Axes) -> jax.Array:
        missing = tuple(axes - _axes(jax.typeof(leaf)))
        if not missing:
            return leaf
        return jax.lax.pcast(leaf, missing, to="varying") if hasattr(jax.lax, "pcast") else jax.lax.pvary(leaf, missing)  # type: ignore[attr-defined]

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [cast(leaf, axes) for leaf, axes in zip(leaves, wanted, strict=True)])
