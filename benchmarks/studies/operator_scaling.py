"""The numerical study of Biermé and Lacaux (2020), §4, repeated in float32.

Run it with ``python -m benchmarks.studies.operator_scaling``. docs/methods/exact.md sums up its output.
"""

import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfields as jf
from benchmarks.exact import exact_fraction, paper_eigenvalues
from benchmarks.harness import IMAGES, table

MESH, REALISATIONS = 1024, 100
ERROR_MESH, ERROR_REALISATIONS = 64, 5000
MAP_MESH, MAP_GRID, MAP_STEP = 256, jf.Grid((33, 33), spacing=1 / 64), 0.02

# Tables 1 to 6. For each (H₁, H₂) and H: the size [MN], then the mean and the spread of each estimate.
PUBLISHED = {
    (0.2, 0.2): {
        0.2: (724, 0.2001, 0.0019, 0.1999, 0.0022),
        0.3: (608, 0.1998, 0.0027, 0.1994, 0.0026),
        0.5: (430, 0.1987, 0.0071, 0.1987, 0.0058),
        0.7: (304, 0.1997, 0.0278, 0.2003, 0.0271),
        0.9: (215, 0.1997, 0.0688, 0.2037, 0.0661),
    },
    (0.5, 0.5): {
        0.5: (724, 0.4998, 0.0021, 0.5000, 0.0020),
        0.6: (675, 0.5000, 0.0030, 0.5003, 0.0027),
        0.7: (630, 0.4996, 0.0050, 0.5000, 0.0055),
        0.8: (588, 0.4996, 0.0119, 0.5002, 0.0118),
        0.9: (548, 0.5046, 0.0301, 0.4986, 0.0362),
    },
    (0.7, 0.7): {
        0.7: (724, 0.6997, 0.0022, 0.7001, 0.0021),
        0.8: (689, 0.6990, 0.0047, 0.7002, 0.0048),
        0.9: (655, 0.7014, 0.0167, 0.6991, 0.0194),
    },
    (0.1, 0.2): {
        0.2: (632, 0.1022, 0.0078, 0.1997, 0.0022),
        0.3: (497, 0.1032, 0.0109, 0.2004, 0.0032),
        0.5: (307, 0.0981, 0.0302, 0.2005, 0.0061),
        0.7: (190, 0.0995, 0.0717, 0.2016, 0.0319),
        0.9: (117, 0.1076, 0.1089, 0.2041, 0.1098),
    },
    (0.3, 0.5): {
        0.5: (657, 0.3003, 0.0099, 0.5000, 0.0022),
        0.6: (601, 0.2990, 0.0143, 0.4999, 0.0024),
        0.7: (550, 0.3046, 0.0207, 0.4998, 0.0044),
        0.8: (504, 0.3018, 0.0316, 0.5004, 0.0115),
        0.9: (461, 0.2990, 0.0520, 0.5045, 0.0299),
    },
    (0.6, 0.7): {
        0.7: (704, 0.6002, 0.0046, 0.7002, 0.0019),
        0.8: (667, 0.5992, 0.0103, 0.6995, 0.0048),
        0.9: (633, 0.6014, 0.0231, 0.7000, 0.0157),
    },
}
# Figures 5 to 9: the mean relative error of the variogram.
PUBLISHED_ERRORS = {
    (0.2, 0.2): {0.2: 0.0165, 0.3: 0.0246, 0.5: 0.0251},
    (0.5, 0.5): {0.5: 0.0314, 0.6: 0.0133, 0.8: 0.0241},
    (0.7, 0.7): {0.7: 0.0096, 0.8: 0.0129, 0.9: 0.0279},
    (0.1, 0.2): {0.2: 0.0184, 0.3: 0.0205, 0.5: 0.0209},
    (0.3, 0.5): {0.5: 0.0243, 0.6: 0.0151, 0.8: 0.0180},
}


def paper_grid(hurst: tuple[float, float], power: float, mesh: int) -> jf.Grid:
    size = int(mesh * exact_fraction(hurst, power)) + 1
    return jf.Grid((size, size), spacing=1 / mesh)


def estimate(image: np.ndarray) -> list[float]:
    """The Hurst index along each axis, from second differences at steps 1 and 2."""
    return [
        np.log2(np.mean((x[4:] - 2 * x[2:-2] + x[:-4]) ** 2) / np.mean(np.diff(x, 2, axis=0) ** 2)) / 2
        for x in (image, image.T)
    ]


def estimates() -> str:
    rows, mean_scores, spread_scores, seeds = [], [], [], itertools.count()
    for number, (hurst, cases) in enumerate(PUBLISHED.items(), 1):
        for power, (size, *published) in cases.items():
            model, grid = jf.OperatorScaling(hurst, power), paper_grid(hurst, power, MESH)
            images = np.asarray(jf.sample(jax.random.key(next(seeds)), model, grid, REALISATIONS))
            found = np.array([estimate(image) for image in images])
            row = [number, f"{hurst[0]}, {hurst[1]}", power, f"{grid.shape[0] - 1} ({size})"]
            for values, (mean, spread) in zip(found.T, np.reshape(published, (2, 2)), strict=True):
                ours = values.std(ddof=1)
                mean_scores.append((values.mean() - mean) / np.hypot(ours, spread) * REALISATIONS**0.5)
                spread_scores.append(np.log(ours / spread) * (REALISATIONS - 1) ** 0.5)
                row += [f"{values.mean():.4f} ± {ours:.4f}", f"{mean:.4f} ± {spread:.4f}"]
            rows.append(row)
    scores = [
        [name, len(z), f"{np.sqrt(np.mean(np.square(z))):.2f}", f"{np.max(np.abs(z)):.2f}"]
        for name, z in (("means", mean_scores), ("spreads", spread_scores))
    ]
    header = ["table", "H₁, H₂", "H", "[MN] (paper)", "Ĥ₁", "paper", "Ĥ₂", "paper"]
    summary = table(["gap to the paper, in standard errors", "count", "root mean square", "largest"], scores)
    return f"{table(header, rows)}\n\n{summary}"


def largest_gap() -> str:
    """Ĥ₁ again, with new keys, for the entry that is furthest from the paper's."""
    model, grid = jf.OperatorScaling((0.1, 0.2), 0.3), paper_grid((0.1, 0.2), 0.3, MESH)
    batches = (np.asarray(jf.sample(jax.random.key(seed), model, grid, REALISATIONS)) for seed in range(1000, 1005))
    found = [estimate(image)[0] for images in batches for image in images]
    return f"Table 4, H = 0.3: mean Ĥ₁ {np.mean(found):.4f}, standard error {np.std(found) / len(found) ** 0.5:.4f}"


def variogram_errors() -> str:
    rows, errors, seeds = [], [], itertools.count(100)
    for hurst, cases in PUBLISHED_ERRORS.items():
        for power, published in cases.items():
            grid = jf.Grid((ERROR_MESH, ERROR_MESH), spacing=exact_fraction(hurst, power) / (ERROR_MESH - 1))
            model = jf.OperatorScaling(hurst, power)
            images = np.asarray(jf.sample(jax.random.key(next(seeds)), model, grid, ERROR_REALISATIONS))
            empirical = np.mean(images[:, 1:, 1:] ** 2, axis=0, dtype=float) / 2
            errors.append((np.mean(np.abs(empirical / model.variogram(grid.points()[1:, 1:]) - 1)), published))
            rows.append([f"{hurst[0]}, {hurst[1]}", power, *(f"{error:.4f}" for error in errors[-1])])
    rows.append(["mean", "", *(f"{error:.4f}" for error in np.mean(errors, axis=0))])
    return table(["H₁, H₂", "H", "mean relative error", "paper"], rows)


def _torus_growth(hurst: tuple[float, float], power: float) -> float:
    """How many times the least torus a plan's is, or NaN if it is refused."""
    least = jf.plan(jf.OperatorScaling((0.5, 0.5), 1.0), MAP_GRID, method="circulant").noise_size
    try:
        return jf.plan(jf.OperatorScaling(hurst, power), MAP_GRID, method="circulant").noise_size / least
    except ValueError:
        return np.nan


def validity_map() -> str:
    powers, rows = (0.3, 0.5, 0.8, 0.9, 0.99), []
    figure, axes = plt.subplots(2, len(powers), figsize=(13, 5.2), layout="constrained")
    for power, (upper, lower) in zip(powers, axes.T, strict=True):
        indices = np.linspace(0, power, round(power / MAP_STEP) + 1)[1:]
        sizes, growth = np.full((2, len(indices), len(indices)), np.nan)
        for i, j in itertools.combinations_with_replacement(range(len(indices)), 2):
            hurst = (indices[i], indices[j])
            if paper_eigenvalues(hurst, power, MAP_MESH).min() > 0:
                sizes[i, j] = sizes[j, i] = int(MESH * exact_fraction(hurst, power))
            growth[i, j] = growth[j, i] = _torus_growth(hurst, power)
        shares = (np.isfinite(sizes), growth == 1, np.isfinite(growth))
        rows.append([power, sizes.size, *(f"{share.mean():.1%}" for share in shares)])
        top = upper.pcolormesh(indices, indices, sizes.T, vmin=0, vmax=724)
        bottom = lower.pcolormesh(indices, indices, growth.T, norm="log", vmin=1, vmax=100, cmap="plasma")
        upper.set(title=f"H = {power}")
        for panel in (upper, lower):
            panel.set(aspect="equal", xlabel="H₁", ylabel="H₂", facecolor="0.85")
    figure.colorbar(top, ax=axes[0], label="Algorithm 2: size [MN]")
    figure.colorbar(bottom, ax=axes[1], label="jaxfields: growth of the torus")
    figure.savefig(IMAGES / "operator-scaling-validity.png", dpi=90)
    return table(["H", "pairs (H₁, H₂)", "Algorithm 2 is valid", "jaxfields, least torus", "jaxfields, enlarged"], rows)


def gallery() -> None:
    cases = [((0.5, 0.5), 0.5), ((0.5, 0.5), 0.8), ((0.3, 0.5), 0.5), ((0.3, 0.5), 0.8), ((0.3, 0.5), 1.0)]
    figure, axes = plt.subplots(1, len(cases), figsize=(12, 2.7), layout="constrained")
    for panel, (hurst, power) in zip(axes, cases, strict=True):
        image = jf.sample(jax.random.key(0), jf.OperatorScaling(hurst, power), jf.Grid((256, 256), spacing=1 / 256))
        panel.imshow(image, cmap="gray")
        panel.set(title=f"hurst={hurst}, power={power}", xticks=[], yticks=[])
        panel.title.set_fontsize(10)
    figure.savefig(IMAGES / "operator-scaling-samples.png", dpi=80)


if __name__ == "__main__":
    IMAGES.mkdir(exist_ok=True)
    gallery()
    for part in (estimates, largest_gap, variogram_errors, validity_map):
        print(part(), end="\n\n", flush=True)
