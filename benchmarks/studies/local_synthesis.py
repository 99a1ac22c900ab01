"""How close the local samplers come to their models, for docs/methods/local.md. It runs in float64, and needs 5 GB.

Name parts on the command line to run only those: laws, levels, warping, bands.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfields as jf
from benchmarks.harness import IMAGES, table
from tests.laws import model_covariance, pair_variogram, sampler_covariance

KEY = jax.random.key(0)


def rising(x):
    return 0.2 + 0.6 * x[..., -1]


def turning(x):
    return x[..., 1] - 0.5


def unit_grid(size, ndim=2):
    return jf.Grid((size,) * ndim, 1 / (size - 1))


def laws():
    """The samples' exact covariance, from the sampler's Jacobian, against the one that Cholesky's method factors."""
    square = unit_grid(10)
    cases = {
        "`MBF`, 256 points": (jf.MBF(rising), unit_grid(256, 1), "circulant"),
        "`MBF`": (jf.MBF(rising), square, "spectral"),
        "`LAFBF`, H = 0.3": (jf.LAFBF(0.3, turning, 0.15), square, "bands"),
        "`LAFBF`, H = 0.3, hard window": (jf.LAFBF(0.3, turning, 0.15, window="hard"), square, "bands"),
        "`LAFBF`, varying H": (jf.LAFBF(rising, turning, 0.15), square, "bands"),
        "`GAFBF`, H = 0.3": (jf.GAFBF(0.3, lambda x, theta: jnp.cos(theta - turning(x)) ** 2), square, "bands"),
    }
    rows = []
    for name, (model, grid, method) in cases.items():
        plan = jf.plan(model, grid, method=method)
        found, exact = pair_variogram(sampler_covariance(model, plan)), pair_variogram(model_covariance(model, plan))
        pairs = np.triu_indices(grid.size, 1)
        errors = np.abs(found[pairs] / exact[pairs] - 1)
        stated = plan.error(model, 0.0)
        rows.append((name, method, *(f"{100 * error:.2g}%" for error in (errors.mean(), errors.max(), stated))))
        print(*rows[-1], file=sys.stderr)
    return table(("model", "method", "mean", "largest", "stated"), rows)


def levels():
    """Interpolation and kriging against each column drawn at its own H from the same noise."""
    cases = {
        "`MBF`, 256²": (jf.MBF, unit_grid(256), "spectral"),
        "`LAFBF`, 32²": (lambda hurst: jf.LAFBF(hurst, turning, 0.15), unit_grid(32), "bands"),
    }
    rows = []
    for name, (make, grid, method) in cases.items():
        model = make(rising)
        plan, kriged = jf.plan(model, grid, method=method), jf.plan(model, grid, method="kriging")
        hursts = rising(grid.points()[0])
        every = np.stack([np.asarray(jf.sample(KEY, make(h), plan))[:, j] for j, h in enumerate(hursts)], axis=1)
        step = np.sqrt(np.mean(np.diff(every, axis=0) ** 2, axis=0))
        errors = [np.mean(((jf.sample(KEY, model, route) - every) / step) ** 2) for route in (plan, kriged)]
        errors.append(np.mean(kriged.prediction_variance(model) / step**2))
        rows.append((name, plan.count, *(f"{np.sqrt(error):.1e}" for error in errors)))
    return table(("model", "levels", "interpolation", "kriging", "kriging's own prediction"), rows)


def warping():
    """The exact variance of one-pixel steps in a 512² sample, over the model's, at 400 pixels."""
    grid, rows = jf.Grid((512, 512), 1 / 512), []
    i, j = np.random.default_rng(0).integers(511, size=(2, 400))
    for hurst in (0.2, 0.5, 0.8):
        for width in (0.15, np.pi / 2):
            model = jf.Warped.conformal(jf.Elementary(hurst, 0.0, width), [-0.5, 0, 1])
            rows.append((hurst, f"{width:.2f}", *_step_ratios(model, jf.plan(model, grid), i, j)))
    return table(("H", "δ", "axis 0: mean", "range", "axis 1: mean", "range"), rows)


def _step_ratios(model, plan, i, j):
    hurst, deviations, coordinates, _ = jax.jit(type(plan).prepare)(plan, model)
    in_box = np.stack(coordinates, -1)[:-1].reshape(512, 512, 2)
    weights = (deviations / plan.rays.step_lengths**hurst) ** 2
    warp, points = jax.jit(jax.vmap(model.warp)), plan.domain.points()
    for other in ((i + 1, j), (i, j + 1)):
        found = plan.rays.pair_variogram(hurst, weights, in_box[i, j], in_box[other])
        ratios = found / model.field.variogram(warp(points[i, j]) - warp(points[other]))
        yield from (f"{ratios.mean():.3f}", f"{ratios.min():.2f} to {ratios.max():.2f}")


def bands():
    """The mean square of a step along the stripes, over its tangent field's: in the model, and in samples."""
    corner, centred = jf.Grid((256, 256), 1 / 256), jf.Grid((256, 256), 1 / 256, -0.5)
    cases = {
        "hard window": ("hard", corner),
        "smooth window": ("smooth", corner),
        "smooth window, origin at the centre": ("smooth", centred),
    }
    figure, axes = plt.subplots(3, 4, figsize=(9, 7), layout="constrained")
    rows, hursts = [], (0.2, 0.5, 0.8)
    for column, (name, (window, grid)) in enumerate(cases.items()):
        cells = []
        for row, hurst in enumerate(hursts):
            model = jf.LAFBF(
                hurst, np.broadcast_to(np.arange(256) / 256 - 0.5, grid.shape), 0.15, window=window, grid=grid
            )
            images = np.asarray(jf.sample(KEY, model, grid, n=128))
            axes[row, column].imshow(images[0], cmap="gray")
            cells.append(_excess(model, grid, images))
        rows.append((name, *cells))
        axes[0, column].set_title(name.replace(" window, origin at the centre", ", centred"))
    for row, hurst in enumerate(hursts):
        model = jf.Warped.conformal(jf.Elementary(hurst, 0.0, 0.15), [-0.5, 0, 1])
        axes[row, 3].imshow(jf.sample(KEY, model, corner), cmap="gray")
        axes[row, 0].set_ylabel(f"H = {hurst}")
    axes[0, 3].set_title("conformal warp")
    plt.setp(axes, xticks=[], yticks=[])
    figure.savefig(IMAGES / "local-bands.png", dpi=68)
    return table(("model (samples)", *(f"H = {hurst}" for hurst in hursts)), rows)


def _excess(model, grid, images):
    # In the middle columns the stripes run along axis 1.
    x = grid.points()[4::8, 108:148].reshape(-1, 2)
    step = np.array([0, grid.spacing[1]])
    tangent = jax.vmap(lambda point: 2 * model.tangent(point).variogram(step))(x).mean()
    exact = (model.covariance(x, x) + model.covariance(x + step, x + step) - 2 * model.covariance(x, x + step)).mean()
    drawn = np.mean(np.diff(images, axis=2)[:, 4::8, 108:148] ** 2, axis=(1, 2)) / tangent
    return f"{exact / tangent:.3g} ({drawn.mean():.3g} ± {drawn.std(ddof=1) / np.sqrt(len(drawn)):.1g})"


def narrow():
    """The settings of Polisano's Figure 3: the mean squares of steps across and along the stripes."""
    grid, step, rows = jf.Grid((256, 256), 1 / 256), np.eye(2) / 256, []
    for window in ("smooth", "hard"):
        model = jf.LAFBF(0.8, lambda x: x[..., 0] - 0.5, 0.03, window=window)
        images = np.asarray(jf.sample(KEY, model, jf.plan(model, grid, tolerance=0.9), n=48))
        x = grid.points()[128, 8:-1:8]  # where the stripes run along axis 1
        across, along = (
            (model.covariance(x, x) + model.covariance(x + lag, x + lag) - 2 * model.covariance(x, x + lag)).mean()
            for lag in step
        )
        tangent = model.tangent(x[0]).variogram(step)
        drawn = [np.mean(np.diff(images, axis=axis)[:, 128, 8:-1:8] ** 2, axis=1) / (2 * tangent[0]) for axis in (1, 2)]
        cells = (
            f"{exact / (2 * tangent[0]):.3g} ({each.mean():.3g} ± {each.std() / 48**0.5:.1g})"
            for exact, each in zip((across, along), drawn, strict=True)
        )
        rows.append((window, *cells, f"{tangent[1] / tangent[0]:.2g}"))
    return table(("model (samples), over the tangent's step across", "across", "along", "the tangent's along"), rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in (laws, levels, warping, bands, narrow):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(part(), end="\n\n", flush=True)
