"""Running a job as a few small programs, which compile quickly and side by side.

A first call is nearly all compiling, and XLA compiles one program on one core. Apart, the stages use every core,
the light ones skip machine-code optimisation, and jobs that differ in one stage share the others.
"""

import functools
import os
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, ParamSpec, Protocol, TypeVar

import jax
import numpy as np

from jaxfields.numerics.arrays import is_concrete

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def is_staged_out() -> bool:
    """Whether the caller is inside a ``jit`` or a loop's body, where even concrete arguments are traced."""
    return not is_concrete(jax.device_put(np.float32(0)))


@functools.cache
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


class Stage(Generic[Arguments, Result]):
    """A jitted function. A ``light`` one does so little arithmetic that optimising it would never pay."""

    def __init__(self, function: Callable[Arguments, Result], static: tuple[int, ...] = (), light: bool = False):
        self._jit = functools.partial(jax.jit, function, static_argnums=static)
        self._nested, self._light = self._jit(), light

    @functools.cached_property
    def alone(self) -> jax.stages.Wrapped:
        """The program with its own compiler options, which JAX allows only outside any other."""
        if jax.default_backend() != "cpu":
            return self._nested
        return self._jit(
            compiler_options=quick_compiling() | ({"xla_backend_optimization_level": 0} if self._light else {})
        )

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return (self.alone if is_concrete(args) and not is_staged_out() else self._nested)(*args, **kwargs)


class Run(Protocol):
    def __call__(self, stage: Stage[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        """The stage's result, or only its shapes."""


def run_stages(pipeline: Callable[..., Result], arrays: object, settings: Hashable) -> Result:
    """``pipeline(run, arrays, settings)``, which may do nothing with arrays but pass them to ``run(stage, ...)``."""
    if is_concrete(arrays) and not is_staged_out() and not jax.config.values["jax_disable_jit"]:
        leaves, structure = jax.tree.flatten(arrays)
        _compile(pipeline, structure, tuple(map(_shape, leaves)), settings)
    return pipeline(lambda stage, *args: stage(*args), arrays, settings)


def _shape(leaf: object) -> jax.ShapeDtypeStruct:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


@functools.lru_cache(maxsize=256)
def _compile(
    pipeline: Callable[..., object],
    structure: jax.tree_util.PyTreeDef,
    shapes: tuple[jax.ShapeDtypeStruct, ...],
    settings: Hashable,
) -> None:
    """Go through the pipeline on shapes alone, to fill JAX's caches. Compiling lets other threads run."""
    started: dict[Hashable, object] = {}
    with ThreadPoolExecutor(os.cpu_count()) as pool:

        def start(stage: Stage[..., object], *args: object) -> object:
            if stage not in started:
                lowered = stage.alone.lower(*args)
                pool.submit(lowered.compile)  # an error here is raised again by the real call
                started[stage] = jax.tree.map(_shape, lowered.out_info)
            return started[stage]

        pipeline(start, jax.tree.unflatten(structure, shapes), settings)
