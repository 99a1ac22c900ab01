"""Programs for an accelerator

Nothing here is a timing. Each program is lowered for CUDA and for a CPU, and a *step* is one pass through an
innermost loop. Turning bands have no loop for CUDA, but take their 7 lengths of path in turn.
The memory is the working space of the CUDA form, as compiled for the device at hand.
"""

import re
from collections.abc import Callable

import jax
import numpy as np

import jaxfields as jf
from benchmarks.harness import table


def for_cuda(function: Callable[[jax.Array], object], argument: jax.Array) -> jax.export.Exported:
    """The function lowered for CUDA. Its ``call`` runs that program on whatever device is here."""
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    return jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=anywhere)(argument)


def sequential_steps(program: jax.export.Exported) -> int:
    """How many times the innermost loop bodies run, one after another; 1 if there is no loop."""
    functions = dict(re.findall(r"func\.func \w+ @([\w.]+)(.*?)\n  }", program.mlir_module(), re.DOTALL))

    def steps(text: str, function: str) -> int:
        loop = re.search(r"\n( +)cond {.*?compare +LT, %\w+, (%\w+).*?\n\1} do {(.*?)\n\1}", text, re.DOTALL)
        if loop is None:
            return sum(steps(functions[name], name) for name in re.findall(r"(?<!_)call @([\w.]+)", text))
        # A loop with no fixed count, such as the retry of a failed factorisation, usually runs once.
        trips = int([*re.findall(rf"{loop[2]} = stablehlo.constant dense<(\d+)>", functions[function]), 1][0])
        before, inside, after = (steps(part, function) for part in (text[: loop.start()], loop[3], text[loop.end() :]))
        return before + trips * max(1, inside) + after

    return max(1, steps(functions["main"], "main"))


def programs() -> dict[str, Callable[[jax.Array], object]]:
    model, grid = jf.AFBF(jf.Fourier(0.5, [0.2])), jf.Grid((512, 512))
    points, values = 511 * np.random.default_rng(0).random((200, 2)), np.random.default_rng(1).normal(size=200)
    return {
        "64 images of 512²": lambda key: jf.sample(key, model, grid, 64),
        "10,007 paths of 1,000 points": lambda key: jf.sample(key, jf.FBF(0.3), jf.Grid(1000), 10_007),
        "512² by turning bands": lambda key: jf.sample(key, model, jf.plan(model, grid, method="bands")),
        "512² given 200 points": lambda key: jf.sample_conditional(key, jf.FBF(0.3), grid, values, points=points),
    }


def _memory(program: jax.export.Exported, key: jax.Array) -> str:
    if "cusolver" in program.mlir_module() and jax.default_backend() != "gpu":
        return "compiles only on a GPU"
    return f"{jax.jit(program.call).lower(key).compile().memory_analysis().temp_size_in_bytes / 1e9:.2f} GB"


def report() -> str:
    key, rows = jax.random.key(0), []
    for name, draw in programs().items():
        narrow, wide = jax.export.export(jax.jit(draw), platforms=["cpu"])(key), for_cuda(draw, key)
        rows.append([name, sequential_steps(narrow), sequential_steps(wide), _memory(wide, key)])
    return table(["program", "steps on a CPU", "steps for CUDA", "memory"], rows)
