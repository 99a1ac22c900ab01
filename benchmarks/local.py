"""# Local models

One 512² draw in float32, against one draw of a plain field by PyAFBF, which has no local models. The angle
turns by 1 radian across the image and the half-width is 0.15; a varying H runs from 0.2 to 0.8. Each case runs
in a process of its own. The first call includes planning and compiling.
"""

from collections.abc import Callable
from typing import Any

from benchmarks.harness import duration, measure, ratio, table
from benchmarks.peers import pyafbf

SIZE = 512
CASES = ("MBF", "LAFBF, constant H", "LAFBF, varying H", "Warped, conformal")


def _draw(name: str) -> Callable[[], Any]:
    import jax

    import jaxfields as jf

    grid = jf.Grid((SIZE, SIZE), 1 / SIZE)
    across = grid.points()[..., 1]
    models = (
        jf.MBF(0.2 + 0.6 * across),
        jf.LAFBF(0.3, across - 0.5, 0.15),
        jf.LAFBF(0.2 + 0.6 * across, across - 0.5, 0.15),
        jf.Warped.conformal(jf.Elementary(0.3, 0.0, 0.15), [-0.5, 0.0, 1.0]),
    )
    model, key = models[CASES.index(name)], jax.random.key(0)
    plan = jf.plan(model, grid)
    return lambda: jf.sample(key, model, plan)


def report() -> str:
    peer = pyafbf(SIZE)
    timings = {name: measure(_draw, name, repeats=3) for name in CASES} | {"PyAFBF, a plain field": peer}
    rows = [
        (name, duration(t.warm), ratio(peer.warm, t.warm), duration(t.setup + t.first), f"{t.memory:.2f} GB")
        for name, t in timings.items()
    ]
    return table(("field", "a draw", "faster than PyAFBF", "first call", "peak memory"), rows)


if __name__ == "__main__":
    print(report())
