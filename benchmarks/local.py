"""Local models

One 512² draw in float32, against one draw of a plain field by PyAFBF, which has no local models. The angle
turns by 1 radian across the image and the half-width is 0.15; a varying H runs from 0.2 to 0.8. The first call
includes measuring the plan's error, which the release did not do.
"""

import warnings
from collections.abc import Callable

from benchmarks.harness import duration, measure, ratio, table
from benchmarks.peers import pyafbf

SIZE = 512
CASES = ("MBF", "LAFBF, constant H", "LAFBF, varying H", "Warped, conformal")


def _draw(name: str) -> Callable[[], object]:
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
    warnings.simplefilter("ignore")  # docs/methods/local.md gives the errors that these draws would report
    return lambda: jf.sample(key, model, plan)


def report() -> str:
    peer, rows = pyafbf(SIZE), []
    for name in CASES:
        ours, release = measure(_draw, name, repeats=3), measure(_draw, name, repeats=3, release=True)
        first = f"{duration(ours.setup + ours.first)} ({duration(release.setup + release.first)})"
        ratios = (ratio(other.warm, ours.warm) for other in (release, peer))
        rows.append([name, duration(ours.warm), *ratios, first, f"{ours.memory:.2f} GB"])
    return table(["field", "warm", "against release 0.1.0", "against PyAFBF", "first (the release's)", "memory"], rows)
