"""The size and the power of `compare`'s tests, and the bias from a pixel's area, for docs/methods/roughness.md.

Each image is measured once, by `compare`. Studies then draw from those measures, and run its own tests on them.
Name parts to run only those.
"""

import sys

import numpy as np
import scipy

import jaxfields as jf
from benchmarks.harness import table
from jaxfields.workflows.groups.statistics import adjusted, t_test
from tests.analysis.fields import exact_surfaces

RANDOM = np.random.default_rng(0)
CASES, CONTROLS = (0.679, 0.053), (0.696, 0.030)  # the mean and sd of H in Biermé's lecture notes, §3.3.1


def images(seed, hursts, side):
    for index, hurst in enumerate(hursts):
        # Stein's unit of length is the diagonal. In pixels, regions of any size have the same amplitude.
        yield next(exact_surfaces((seed, index), hurst, 1, side)) * (side * 2**0.5) ** hurst


def measured(first, second):
    """An array (images, measures) for each group."""
    study = jf.compare(first, second)
    return [np.transpose(group) for group in zip(*map(study.values, study.measures), strict=True)]


def quantiles(law, count):
    """H for a population with just this mean and sd, which random draws would miss by a tenth of the difference."""
    normal = scipy.stats.norm.ppf((np.arange(count) + 0.5) / count)
    return law[0] + law[1] * normal / normal.std()


def sizes(count=500, studies=1000):
    wide, narrow = (quantiles((0.69, sd), count) for sd in (0.053, 0.03))
    small, twin = measured(images(0, wide, 64), images(1, wide, 64))
    large = measured(images(2, narrow[::2], 128), images(3, narrow[1::2], 128))
    both, large = np.concatenate([small, twin]), np.concatenate(large)

    def apart(first, second, *counts):
        return RANDOM.choice(first, counts[0]), RANDOM.choice(second, counts[1]), False

    def pairs(number):
        patients = RANDOM.choice(count, number)
        return small[patients], twin[patients], True

    designs = {
        "6 and 6": lambda: apart(both, both, 6, 6),
        "30 and 30": lambda: apart(both, both, 30, 30),
        "12 (64², sd 0.053) and 40 (128², sd 0.03)": lambda: apart(both, large, 12, 40),
        "15 pairs": lambda: pairs(15),
    }
    rows = []
    for name, draw in designs.items():
        each = np.mean([t_test(*draw()).p_value() < 0.05 for _ in range(10 * studies)], axis=0)
        family = np.mean([adjusted(*draw()).min() < 0.05 for _ in range(studies)])
        rows.append((name, f"{each[0]:.1%}", f"{each.min():.1%} to {each.max():.1%}", f"{family:.1%}"))
    return table(("images", "H", "each measure", "any, adjusted"), rows)


def welch_power(count):
    """From the noncentral t, with Satterthwaite's degrees of freedom."""
    parts = np.square([CASES[1], CONTROLS[1]]) / count
    dof = parts.sum() ** 2 / (parts**2).sum() * (count - 1)
    shift, limit = (CONTROLS[0] - CASES[0]) / np.sqrt(parts.sum()), scipy.stats.t.ppf(0.975, dof)
    return scipy.stats.nct.sf(limit, dof, shift) + scipy.stats.nct.sf(limit, dof, -shift)


def patients(population=150, studies=20_000):
    groups = measured(*(images(4 + k, quantiles(law, population), 400) for k, law in enumerate((CASES, CONTROLS))))
    counts = np.arange(70, 171, 10)
    draws = ([RANDOM.choice(group[:, 0], (count, studies)) for group in groups] for count in counts)
    power = [np.mean(t_test(*pair, False).p_value() < 0.05) for pair in draws]
    every = np.arange(10, 400)
    formula = [welch_power(count) for count in every]
    rows = [
        (f"{wanted:.0%}", int(np.ceil(np.interp(wanted, power, counts))), every[np.searchsorted(formula, wanted)])
        for wanted in (0.8, 0.9)
    ]
    found = ", ".join(f"{group[:, 0].mean():.4f} ± {group[:, 0].std():.4f}" for group in groups)
    return f"{table(('power', 'patients in each group, simulated', 'by the formula'), rows)}\n\nMeasured H: {found}"


def pixel_area():
    """The same fields, through pixels that average 8 × 8 points and through pixels that average 4 × 4."""
    fields = [field.copy() for field in exact_surfaces(6, 0.5, 4, 1536)]
    coarse, fine = (
        [jf.Measurement(each.reshape(1536 // k, k, -1, k).mean((1, 3)), (k / 8, k / 8)) for each in fields]
        for k in (8, 4)
    )
    studies = (jf.compare(coarse, fine, paired=True, lengths=(start, 4 * start)) for start in (1.42, 4, 16))
    rows = [(study.lengths[0], f"{study.measures['hurst'].difference:+.3f}") for study in studies]
    return table(("shortest length, in coarse pixels", "H, less that with pixels half the size"), rows)


if __name__ == "__main__":
    for part in (patients, sizes, pixel_area):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(part(), end="\n\n", flush=True)
