"""# Unbounded fields

A window of 1024² on an `FBF` with H = 0.7 is timed beside a plain draw of the same size. The large fields are written
to a temporary folder by `write_field`, and their time includes compiling and flushing to the disk.
"""

import tempfile
from collections.abc import Callable

import jax

import jaxfields as jf
from benchmarks.harness import duration, measure, table

MODEL = jf.FBF(0.7)


def _window(origin: int | None) -> Callable[[], object]:
    plan, key = jf.plan(MODEL, jf.Grid((1024, 1024)), unbounded=origin is not None), jax.random.key(0)
    return lambda: jf.sample(key, MODEL, plan if origin is None else plan.at(origin))


def _written(shape: tuple[int, ...]) -> Callable[[], object]:
    def write() -> None:
        with tempfile.TemporaryDirectory() as folder:
            jf.write_field(f"{folder}/field.zarr", MODEL, jf.Grid(shape))

    return write


def report() -> str:
    plain, rows, large = measure(_window, None, repeats=15), [], []
    for origin in (0, 10**8):
        timing = measure(_window, origin, repeats=15)
        times = duration(timing.setup + timing.first), duration(timing.warm)
        rows.append([f"{origin:,}", *times, f"{timing.warm / plain.warm:.1f}"])
    for shape in ((8192, 8192), (32768, 32768), (1024, 1024, 1024)):
        timing = measure(_written, shape, repeats=0)
        large.append(["×".join(map(str, shape)), duration(timing.first), f"{timing.memory:.2f} GB"])
    windows = table(["window's origin", "first", "warm", "in plain draws"], rows)
    return f"{windows}\n\n{table(['field', 'time', 'peak memory'], large)}"


if __name__ == "__main__":
    print(report())
