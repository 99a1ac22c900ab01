"""The boundary between the host, which decides, and JAX's traces, which only compute.

This is the one module that knows what a tracer is. Argument checks and planning use it; kernels do not.
"""

import contextlib
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import TypeVar

import jax
import numpy as np
from jax.extend import core

Tree = TypeVar("Tree")
# The home of a few functions that JAX moved after 0.8.
MOVED_CORE: ModuleType = core if hasattr(core, "jaxprs_in_params") else jax.core
_NO_MESH = jax.sharding.AbstractMesh((), ())
_constant = jax.jit(lambda: True)


def is_concrete(*trees: object) -> bool:
    """Whether every leaf has a value now, so that Python may branch on it."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_given(*trees: object) -> bool:
    """Whether these parameters are the user's own values, which are checked, and not a sampler's proposals.

    A proposal that is out of range gives NaN. Most are traced, but NumPyro also runs a model once on concrete JAX
    arrays that it has drawn, and an error then would end the run before it could draw again.
    """
    return not any(map(_is_proposal, jax.tree.leaves(trees)))


def _is_proposal(leaf: object) -> bool:
    handlers = getattr(sys.modules.get("numpyro.primitives"), "_PYRO_STACK", None)
    return isinstance(leaf, jax.Array if handlers else jax.core.Tracer)


def is_staged_out() -> bool:
    """Whether the caller is inside a ``jit`` or a loop's body, where even concrete arguments are traced."""
    return isinstance(_constant(), jax.core.Tracer)


def host_values(tree: Tree) -> Tree:
    """The tree with float64 NumPy leaves. A leaf that `jit` or `vmap` traces has no value yet, and becomes NaN.

    The tracers of a bare `jax.grad` do have values, so a gradient is planned as the plain call is.
    """

    def value(leaf: jax.Array) -> np.ndarray:
        known = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
        return np.full(leaf.shape, np.nan) if known is None or _is_proposal(known) else np.asarray(known, np.float64)

    return jax.tree.map(value, tree)


@contextlib.contextmanager
def numpy_promotion() -> Iterator[None]:
    """NumPy's rules of broadcasting and casting, for which our formulas are written, whatever the user has set.

    It also serves as a decorator. JAX calls a derivative rule after this scope has closed, so each rule needs its own.
    """
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """Compute now and on one device, even under a caller's ``jit``, mesh or ``shard_map``."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.core.eval_context())
        stack.enter_context(numpy_promotion())
        if not jax.sharding.get_abstract_mesh().empty:
            try:
                stack.enter_context(jax.set_mesh(None))
            except ValueError:  # inside `shard_map`
                stack.enter_context(jax.sharding.use_abstract_mesh(_NO_MESH))
        yield


def without_constants(traced: core.ClosedJaxpr) -> core.Jaxpr:
    """A trace that keeps none of its constants alive. In newer JAX, ``traced.jaxpr`` does.

    While JAX's conversion of a user's NumPy array lives, JAX reuses it in either precision.
    """
    return core.ClosedJaxpr(traced.jaxpr, [None] * len(traced.consts)).jaxpr
