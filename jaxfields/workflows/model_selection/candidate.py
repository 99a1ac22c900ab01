"""The family of laws that `analyze` chooses from, and the fit of one of them."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from jaxfields.models.angles.base import AngleFunction, Constant, Exp
from jaxfields.models.angles.fourier import Fourier
from jaxfields.models.spectra.detail import Detail
from jaxfields.models.spectra.self_affine import SelfAffine, log_blur, log_decay, rolled_off
from jaxfields.workflows.model_selection.sampling import SamplingName
from jaxfields.workflows.model_selection.table import CellTable, Evaluation, cell_residuals, least_squares

LEAST_HURST, MOST_HURST = 0.01, 3.5
LOG_PIVOT = math.log(0.5)  # the level is that at this frequency, amid the data, so that it hardly moves with H
_SHARPNESS = 6.0  # of the bend between two regimes, which takes about an octave
_WAVE_SIZE = 2.0  # about the most that is expected of a harmonic of log c
_NARROWEST = 1.6  # in log frequency: with a roll-off any nearer the shortest wave, a huge H would mimic blur
_MOST_SPREAD = 0.8  # a Gaussian filter of 1.5 steps: smoother noise cannot be told from the surface
_LARGEST_LOG = 60.0  # a topothesy beyond e^±60 is stored by its log, which float32 can hold

Values = Mapping[str, float]


class Candidate(NamedTuple):
    """Which features are there. Parameters have names; a length's is the log of its frequency."""

    knee: str | None = "smooth"  # of the roll-off, if there is one
    blur: bool = True
    noise: bool = True
    correlated: bool = False  # whether that noise is
    sampling: SamplingName = "points"
    harmonics: int = 0  # of log c(θ)
    h_varies: bool = False  # whether h varies with direction
    broken: bool = False  # whether a second exponent takes over at long scales
    cut_off: float | None = None  # a frequency

    def names(self) -> list[str]:
        waves = [f"{wave}{k}" for k in range(1, self.harmonics + 1) for wave in ("cos", "sin")]
        optional = (
            (["roll_off"], self.knee),
            (["blur"], self.blur),
            (["hurst_cos", "hurst_sin"], self.h_varies),
            (["change", "bend"], self.broken),
            (["noise"], self.noise),
            (["spread"], self.noise and self.correlated),
        )
        return ["level", "hurst", *waves, *(name for names, there in optional if there for name in names)]

    def log_density(
        self, values: Values, log_radius: np.ndarray, waves: np.ndarray, ndim: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """That of `SelfAffine`, and its Jacobian in the names but the noise's. ``waves`` is from `angular_waves`."""
        knee, slopes = log_radius, {"level": np.ones(len(log_radius))}
        hurst = values["hurst"] + (
            values["hurst_cos"] * waves[0] + values["hurst_sin"] * waves[1] if self.h_varies else 0
        )
        if self.knee is not None:
            knee = rolled_off(log_radius, values["roll_off"], self.knee)
            gap = 2 * (values["roll_off"] - log_radius)
            slopes["roll_off"] = -(2 * hurst + ndim) * (gap > 0 if self.knee == "sharp" else scipy.special.expit(gap))
        slopes["hurst"] = -2 * (knee - LOG_PIVOT)
        logs = values["level"] + log_decay(knee - LOG_PIVOT, hurst, ndim)
        if self.h_varies:
            slopes["hurst_cos"], slopes["hurst_sin"] = waves[:2] * slopes["hurst"]
        for name, wave in zip(self.names()[2 : 2 + 2 * self.harmonics], waves, strict=False):
            logs, slopes[name] = logs + values[name] * wave, wave
        if self.blur:  # its parameter is the square, which has a slope at 0
            slopes["blur"] = -np.exp(2 * log_radius)
            logs = logs + log_blur(log_radius, math.sqrt(values["blur"]))
        if self.broken:
            below = _SHARPNESS * (values["bend"] - knee)
            slopes["change"] = 2 * np.logaddexp(below, 0) / _SHARPNESS
            slopes["bend"] = 2 * values["change"] * scipy.special.expit(below)
            logs = logs + values["change"] * slopes["change"]
        if self.cut_off is not None:
            logs = np.where(log_radius <= math.log(self.cut_off), logs, -200)
        return logs, np.stack([slopes[name] for name in self.names() if name in slopes], axis=1)

    def on_table(self, values: Values, table: CellTable) -> tuple[np.ndarray, np.ndarray]:
        """`log_density` at the frequencies that this law's sampling needs."""
        sampling = table.sampling(self.sampling)
        return self.log_density(values, sampling.log_radius, sampling.waves, table.ndim)

    def noise_density(self, values: Values, table: CellTable) -> np.ndarray:
        """On the cells."""
        if not self.noise:
            return np.zeros(len(table.radii))
        return math.exp(values["noise"]) * table.noise(values["spread"] if self.correlated else 0.0)

    def predict(self, values: Values, table: CellTable) -> tuple[np.ndarray, np.ndarray]:
        """The cells' densities, noise included, and their Jacobian."""
        densities, jacobian = table.sampling(self.sampling).means(*self.on_table(values, table))
        if not self.noise:
            return densities, jacobian
        noise = self.noise_density(values, table)
        columns = [jacobian, noise]
        if self.correlated:
            columns.append((self.noise_density({**values, "spread": values["spread"] + 1e-6}, table) - noise) / 1e-6)
        return densities + noise, np.column_stack(columns)

    def model(
        self, values: Values, spacing: tuple[float, ...], log_variance: float, detail: Detail | None = None
    ) -> SelfAffine:
        """This law, with one regime, in the user's units."""
        unit, ndim = min(spacing), len(spacing)
        per_hurst = 2 * (LOG_PIVOT - math.log(unit))
        level = values["level"] + log_variance + ndim * LOG_PIVOT + per_hurst * values["hurst"]
        series = np.zeros((max(self.harmonics, self.h_varies), 2))
        series.flat[: 2 * self.harmonics] = [values[name] for name in self.names()[2 : 2 + 2 * self.harmonics]]
        hurst: AngleFunction = Constant(np.array(values["hurst"]))
        if self.h_varies:
            hurst = Fourier(values["hurst"], [values["hurst_cos"]], [values["hurst_sin"]])
            series[0] += per_hurst * np.array([values["hurst_cos"], values["hurst_sin"]])
        cut_off = tuple(2 * step for step in spacing) if self.sampling == "band-limited" else None
        return SelfAffine(
            hurst if self.h_varies else values["hurst"],
            Exp(Fourier(level, *series.T))
            if len(series)
            else Exp(level)
            if abs(level) > _LARGEST_LOG
            else math.exp(level),
            roll_off=None if self.knee is None else unit * math.tau / math.exp(values["roll_off"]),
            cut_off=cut_off if self.cut_off is None else unit * math.tau / self.cut_off,
            blur=unit * math.sqrt(values["blur"]) if self.blur else None,
            knee=self.knee or "smooth",
            detail=detail,
            dimension=len(spacing),
        )


class CandidateFit(NamedTuple):
    candidate: Candidate
    values: dict[str, float]
    factor: dict[str, np.ndarray]  # each value's row of the covariance factor
    deviance: float
    densities: np.ndarray  # of the cells
    converged: bool

    def stderr(self, name: str) -> float:
        return float(np.linalg.norm(self.factor[name]))


def _bounds(candidate: Candidate, table: CellTable) -> np.ndarray:
    longest, corner = (
        math.log(math.tau / table.extents.max()),
        math.log(candidate.cut_off or math.pi / table.ratios.max()),
    )
    limits = {
        "level": (-100, 50),
        "hurst": (LEAST_HURST, MOST_HURST),
        "roll_off": (longest - 2, corner - _NARROWEST),
        "blur": (0, table.extents.max() ** 2),
        "noise": (-70, 5),
        "spread": (0, _MOST_SPREAD),
        "change": (-3, 3),
        # Each regime gets at least an octave and a half.
        "bend": (min(longest + 1.7, corner - 1.1), corner - 1),
    }
    return np.array([limits.get(name, (-np.inf, np.inf)) for name in candidate.names()], float).T


def fit_candidate(
    candidate: Candidate,
    start: Values,
    table: CellTable,
    weights: np.ndarray,
    rough: bool = False,
    held: Values | None = None,
) -> CandidateFit:
    """Maximise Whittle's likelihood, with any ``held`` values fixed. A ``rough`` fit forgives a far start."""
    names, cells, roots, bounds = candidate.names(), table.cells, np.sqrt(weights), _bounds(candidate, table)
    # Directions that no cell covers, as beside grooves, would let the series run wild.
    prior = np.eye(len(names))[2 : 2 + 2 * candidate.harmonics] / _WAVE_SIZE
    centre = np.zeros(len(names))
    for name, value in (held or {}).items():
        prior = np.vstack([prior, 1e4 * np.eye(len(names))[names.index(name)]])
        centre[names.index(name)] = value

    def evaluate(vector: np.ndarray) -> Evaluation:
        densities, jacobian = candidate.predict(dict(zip(names, vector, strict=True)), table)
        residuals, slope = cell_residuals(cells, densities, rough)
        residuals = np.concatenate([roots * residuals, prior @ (vector - centre)])
        return Evaluation(residuals, np.vstack([(roots * slope)[:, None] * jacobian, prior]), densities)

    first = np.clip([start.get(name, 0.0) for name in names], bounds[0] + 1e-6, bounds[1] - 1e-6)
    # It stops when a step gains less than about 0.02 in deviance.
    found, (residuals, jacobian, densities) = least_squares(
        evaluate, first, bounds=bounds, x_scale="jac", ftol=3e-5, max_nfev=40
    )
    # What the data leave open is still within its bounds, which keeps every error finite.
    jacobian = np.vstack([jacobian, np.diag(2 / (bounds[1] - bounds[0]))])
    sizes = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-12)
    basis, singular, axes = np.linalg.svd(jacobian / sizes, full_matrices=False)
    root = axes.T / sizes[:, None] / np.maximum(singular, 1e-6)
    factor = np.column_stack([root, root @ basis[: len(roots)].T @ (roots[:, None] * cells.excess)])
    values = dict(zip(names, found.x.tolist(), strict=True)) | dict(held or {})
    return CandidateFit(
        candidate, values, dict(zip(names, factor, strict=True)), residuals @ residuals, densities, found.status > 0
    )
