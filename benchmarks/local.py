"""Local models

One default 512² draw on the unit square, against one draw of a plain field by PyAFBF, which has no local models. The
angle turns by 1 radian across the image and the half-width is 0.15. The first call includes measuring the plan's
*error*, which is the largest relative error in an increment's variance. The last row gives up accuracy for speed.
"""

from collections.abc import Callable

import jax

import jaxfields as jf
from benchmarks.harness import duration, measure, ratio, table
from benchmarks.peers import pyafbf
from jaxfields.numerics.arrays import to_host

SIZE = 512
GRID = jf.Grid((SIZE, SIZE), 1 / SIZE)
CASES = (
    "`MBF`, H from 0.2 to 0.8",
    "`LAFBF`, H = 0.3",
    "`LAFBF`, H from 0.25 to 0.75",
    "`Warped.conformal`, H = 0.3",
    "The same, with `tolerance=0.02`",
)


def _planned(name: str) -> tuple[jf.Model, jf.Plan]:
    warped = jf.Warped.conformal(jf.Elementary(0.3, 0.0, 0.15), [-0.5, 0.0, 1.0])
    models = (
        jf.MBF(lambda x: 0.2 + 0.6 * x[..., 1]),
        jf.LAFBF(0.3, lambda x: x[..., 1] - 0.5, 0.15),
        jf.LAFBF(lambda x: 0.25 + 0.5 * x[..., 1], lambda x: x[..., 0], 0.15),
        warped,
        warped,
    )
    model = models[CASES.index(name)]
    return model, jf.plan(model, GRID, tolerance=0.02 if name == CASES[-1] else None)


def draw(name: str) -> Callable[[], object]:
    model, plan = _planned(name)
    return lambda: jf.sample(jax.random.key(0), model, plan)


def report() -> str:
    peer, rows = pyafbf(SIZE), []
    for name in CASES:
        ours, (model, plan) = measure(draw, name, repeats=3), _planned(name)
        times = duration(ours.warm), ratio(peer.warm, ours.warm), duration(ours.setup + ours.first)
        rows.append([name, f"{plan.error(to_host(model), 0):.2%}", *times, f"{ours.memory:.2f} GB"])
    return table(["field", "error", "warm", "faster than PyAFBF", "first", "memory"], rows)
