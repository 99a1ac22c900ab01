"""# Exact samplers

Each case runs in its own process, in float32 for jaxfields, and a time is the median of the calls after the first.

The `fbm` package uses Davies and Harte's method, keeps its eigenvalues, and draws one path at a time. The NumPy
peer is Algorithm 2 of Biermé and Lacaux (2020), which is Stein's method when the exponents are equal. It keeps
its eigenvalues, and its mesh is rounded up to a fast FFT size. gaussianfft works in float64, finds its eigenvalues
in every call, and pads the grid by about the covariance's range, where jaxfields doubles each side. jaxfields keeps the
eigenvalues of an unchanged model; *new length* is a draw that must find them. Operator scaling at an angle has no peer.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.optimize

from benchmarks.harness import duration, measure, ratio, table

SIZE = 1024
BATCH = 8
LENGTH = 20.0  # pixels
# gaussianfft's name for each model, and its range, at which the correlation is 0.05, in units of our length.
GAUSSIANFFT = {"Exponential": ("exponential", 3.0), "Matern": ("matern32", 4.744 / math.sqrt(3))}


def exact_fraction(hurst: tuple[float, float], power: float) -> float:
    """The paper's M: its samples are exact on [0, M]²."""
    return scipy.optimize.brentq(lambda r: sum(r ** (2 * h / power) for h in hurst) - 1, 0, 1, xtol=1e-14)


def paper_eigenvalues(hurst: tuple[float, float], power: float, mesh: int) -> np.ndarray:
    """Steps 1 and 2 of Algorithm 2, at the frequencies from 0 to π."""
    x = np.arange(mesh + 1) / mesh
    squares = np.add.outer(*(x ** (2 * h / power) for h in hurst))
    return scipy.fft.dctn(np.where(squares <= 1, 1 - power - squares**power + power * squares, 0), type=1)


def paper_sampler(hurst: tuple[float, float], power: float, mesh: int) -> Callable[[], np.ndarray]:
    """Algorithm 2 in plain NumPy. Its variogram is that of ``OperatorScaling(hurst, power, scale=√2)``."""
    random, size = np.random.default_rng(0), int(mesh * exact_fraction(hurst, power)) + 1
    roots = np.sqrt(np.pad(paper_eigenvalues(hurst, power, mesh), (0, mesh - 1), "reflect"))
    line_roots = []
    for exponent in 2 * np.array(hurst) / power:
        covariance = np.diff(np.abs(np.arange(-1, mesh + 2) / mesh) ** exponent, 2)
        eigenvalues = np.fft.fft(np.pad(covariance, (0, mesh - 1), "reflect")).real
        line_roots.append(np.sqrt(np.maximum(eigenvalues, 0)))  # a straight line's are 0, up to rounding

    def periodic(roots: np.ndarray) -> np.ndarray:
        noise = random.standard_normal(roots.shape) + 1j * random.standard_normal(roots.shape)
        return np.fft.fftn(noise * roots).real / math.sqrt(roots.size)

    def draw() -> np.ndarray:
        field = periodic(roots)[:size, :size]
        lines = (np.append(0, np.cumsum(periodic(roots)[: size - 1])) for roots in line_roots)
        return field - field[0, 0] + math.sqrt(power) * np.add.outer(*lines)

    return draw


def _paper_case(hurst: tuple[float, float], power: float) -> Callable[[], object]:
    mesh = scipy.fft.next_fast_len(math.ceil((SIZE - 1) / exact_fraction(hurst, power)), real=True)
    return paper_sampler(hurst, power, mesh)


def _field_case(hurst: tuple[float, float], power: float, n: int | None) -> Callable[[], object]:
    import jax

    import jaxfields as jf

    model = jf.FBF(power) if hurst == (power, power) else jf.OperatorScaling(hurst, power)
    grid = jf.Grid((SIZE, SIZE), spacing=exact_fraction(hurst, power) / (SIZE - 1))
    key, plan = jax.random.key(0), jf.plan(model, grid, method="circulant")
    return lambda: jf.sample(key, model, plan, n)


def _package_case(steps: int, n: int) -> Callable[[], object]:
    from fbm import FBM

    motion = FBM(steps, hurst=0.7, method="daviesharte")
    return lambda: np.stack([motion.fbm() for _ in range(n)])


def _paths_case(steps: int, n: int) -> Callable[[], object]:
    import jax

    import jaxfields as jf

    key, grid = jax.random.key(0), jf.Grid(steps + 1, spacing=1 / steps)
    return lambda: jf.sample(key, jf.FBF(0.7), grid, n)


def _gaussianfft_case(name: str, size: int) -> Callable[[], object]:
    import gaussianfft

    kind, reach = GAUSSIANFFT[name]
    variogram = gaussianfft.variogram(kind, reach * LENGTH, reach * LENGTH)
    return lambda: gaussianfft.simulate(variogram, size, 1.0, size, 1.0)


def _stationary_case(name: str, size: int, changing: bool) -> Callable[[], object]:
    import jax

    import jaxfields as jf

    def model(length: float) -> object:
        return jf.Exponential(length) if name == "Exponential" else jf.Matern(1.5, length)

    key, grid, lengths = jax.random.key(0), jf.Grid((size, size)), itertools.count(LENGTH, 0.01 * changing)
    return lambda: jf.sample(key, model(next(lengths)), grid)


def _turned_case(size: int) -> Callable[[], object]:
    import jax

    import jaxfields as jf

    model, grid = jf.OperatorScaling((0.3, 0.5), 0.6, angle=0.5), jf.Grid((size, size))
    return lambda: jf.sample(jax.random.key(0), model, grid)


def _stationary_table() -> str:
    rows = []
    for name, size in itertools.product(GAUSSIANFFT, (SIZE // 2, SIZE)):
        same, new = (measure(_stationary_case, name, size, changing) for changing in (False, True))
        peer = measure(_gaussianfft_case, name, size)
        draws = (f"{duration(ours.warm)} ({ratio(peer.warm, ours.warm)})" for ours in (same, new))
        rows.append([f"`{name}`, {size}²", duration(peer.warm), *draws, duration(same.first), f"{same.memory:.2f} GB"])
    return table(
        [f"length {LENGTH:g} pixels", "gaussianfft", "one draw", "new length", "first call", "peak memory"], rows
    )


def report() -> str:
    paths = []
    for steps, n in ((1024, 1000), (16384, 64)):
        ours, peer = measure(_paths_case, steps, n), measure(_package_case, steps, n, repeats=1)
        times = duration(ours.warm), duration(peer.warm), ratio(peer.warm, ours.warm), duration(ours.first)
        paths.append([f"{n:,} paths of {steps:,} steps", *times, f"{ours.memory:.2f} GB"])
    fields = []
    for name, hurst, power in (("FBF(0.7)", (0.7, 0.7), 0.7), ("OperatorScaling((0.3, 0.5), 0.6)", (0.3, 0.5), 0.6)):
        one, batch = (measure(_field_case, hurst, power, n) for n in (None, BATCH))
        peer = measure(_paper_case, hurst, power, repeats=3)
        draws = (f"{duration(time)} ({ratio(peer.warm, time)})" for time in (one.warm, batch.warm / BATCH))
        memory = f"{one.memory:.2f} GB ({peer.memory:.2f} GB)"
        fields.append([f"`{name}`", duration(peer.warm), *draws, duration(one.setup + one.first), memory])
    turned = measure(_turned_case, SIZE)
    costs = duration(turned.warm), "", duration(turned.first), f"{turned.memory:.2f} GB"
    fields.append(["The same at `angle=0.5`", "", *costs])
    path_header = ["fBm, H = 0.7", "jaxfields", "`fbm`", "ratio", "first call", "peak memory"]
    field_header = [f"{SIZE}²", "NumPy", "one draw", f"each of {BATCH}", "plan and first call", "peak memory (NumPy)"]
    return f"{table(path_header, paths)}\n\n{table(field_header, fields)}\n\n{_stationary_table()}"
