"""How our functions are compiled: `jit` for one program, and pipelines of small ones that compile side by side.

A first call is nearly all compiling, and XLA compiles one program on one core. Apart, the programs use every core,
the light ones skip machine-code optimisation, and jobs that differ in one program share the others.
"""

import functools
import os
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, ParamSpec, Protocol, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.cache import cached
from jaxfields.numerics.tracing import is_concrete, is_staged_out, numpy_promotion

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def jit(function: Callable[Arguments, Result], **options: object) -> Callable[..., Result]:
    """`jax.jit`, for a function that is written with NumPy's promotion and with no thought of a mesh.

    It takes NumPy arrays and numbers where the function takes JAX arrays.
    """

    @functools.wraps(function)
    def traced(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with numpy_promotion():
            return _with_auto_axes(function, *args, **kwargs)

    return jax.jit(traced, **options)  # type: ignore[call-overload]


def _with_auto_axes(function: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
    """On an Explicit mesh, let XLA place the function's arrays. An axis that `vmap` adds keeps its own sharding."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        placed = filter(_is_on_mesh, jax.tree.leaves((args, kwargs)))
        mesh = next((jax.typeof(leaf).sharding.mesh for leaf in placed), mesh)
    if not mesh.explicit_axes:
        return function(*args, **kwargs)
    # Under `vmap`, JAX cannot differentiate a reshard of what is on no mesh. So such an argument joins the mesh by a
    # product, and such a result goes round `auto_axes`.
    others: list[object] = []

    def call(placed: object) -> object:
        args, kwargs = eqx.combine(placed, rest)
        on_mesh, off_mesh = eqx.partition(function(*args, **kwargs), _is_on_mesh)
        others.append(off_mesh)
        return on_mesh

    def onto_mesh(leaf: jax.Array) -> jax.Array:
        is_real = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, np.inexact)
        return leaf * jnp.ones(leaf.shape, leaf.dtype) if is_real and not _is_on_mesh(leaf) else leaf

    with jax.sharding.use_abstract_mesh(mesh):
        placed, rest = eqx.partition(jax.tree.map(onto_mesh, (args, kwargs)), _is_on_mesh)
        results = jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=jax.P())(placed)
    return eqx.combine(results, *others)


def _is_on_mesh(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and not jax.typeof(leaf).sharding.mesh.empty


@cached()
def quick_compiling() -> dict[str, str | bool]:
    """XLA's older code generator compiles a program of many loops in about half the time, and it runs as fast.

    Only an outermost `jax.jit` takes options, and another version of XLA may not know this one.
    """
    options: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except (RuntimeError, ValueError):
        return {}
    return options


class JittedFunction(Generic[Arguments, Result]):
    """A function that compiles quickly when it is called outside any other.

    A ``light`` one does so little arithmetic that optimising it would never pay.
    """

    def __init__(self, function: Callable[Arguments, Result], static: tuple[int, ...] = (), light: bool = False):
        self._jit = functools.partial(jit, function, static_argnums=static)
        self._nested, self._light = self._jit(), light

    @functools.cached_property
    def alone(self) -> jax.stages.Wrapped:
        """The program with its own compiler options, which JAX allows only outside any other."""
        if jax.default_backend() != "cpu":
            return cast(jax.stages.Wrapped, self._nested)
        options = quick_compiling() | ({"xla_backend_optimization_level": 0} if self._light else {})
        return cast(jax.stages.Wrapped, self._jit(compiler_options=options))

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return (self.alone if is_concrete(args) and not is_staged_out() else self._nested)(*args, **kwargs)


class Run(Protocol):
    def __call__(
        self, program: JittedFunction[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """The function's result, or only its shapes."""


def run_pipeline(pipeline: Callable[..., Result], arrays: object, settings: Hashable) -> Result:
    """``pipeline(run, arrays, settings)``, which may do nothing with arrays but pass them to ``run(program, ...)``."""
    if is_concrete(arrays) and not is_staged_out() and not jax.config.values["jax_disable_jit"]:
        leaves, structure = jax.tree.flatten(arrays)
        _compile(pipeline, structure, tuple(map(_shape, leaves)), settings)
    return pipeline(lambda program, *args: program(*args), arrays, settings)


def _shape(leaf: object) -> jax.ShapeDtypeStruct:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


@cached(most=256)
def _compile(
    pipeline: Callable[..., object],
    structure: jax.tree_util.PyTreeDef,
    shapes: tuple[jax.ShapeDtypeStruct, ...],
    settings: Hashable,
) -> None:
    """Go through the pipeline on shapes alone, to fill JAX's caches. Compiling lets other threads run."""
    started: dict[Hashable, object] = {}
    with ThreadPoolExecutor(os.cpu_count()) as pool:

        def start(program: JittedFunction[..., object], *args: object) -> object:
            if program not in started:
                lowered = program.alone.lower(*args)
                pool.submit(lowered.compile)  # an error here is raised again by the real call
                started[program] = jax.tree.map(_shape, lowered.out_info)
            return started[program]

        pipeline(start, jax.tree.unflatten(structure, shapes), settings)
