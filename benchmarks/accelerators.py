"""The programs that are lowered for CUDA: their sequential steps, and their memory when compiled here."""

import re
from collections.abc import Callable

import jax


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
        trips = int(re.findall(rf"{loop[2]} = stablehlo.constant dense<(\d+)>", functions[function])[0])
        before, inside, after = (steps(part, function) for part in (text[: loop.start()], loop[3], text[loop.end() :]))
        return before + trips * max(1, inside) + after

    return max(1, steps(functions["main"], "main"))
