"""The t-ellipse that ggplot2's `stat_ellipse` draws, by which Xu 2021 finds thresholds (§3.3)."""

from dataclasses import dataclass

import numpy as np

from ebia_dl.common.arrays import Array

FREEDOM = 5
TOLERANCE = 0.01
MAX_PASSES = 25


@dataclass(frozen=True)
class Ellipse:
    centre: Array
    shape: Array
    radius: float

    def outline(self) -> Array:
        angles = np.linspace(0, 2 * np.pi, 52)
        return np.asarray(
            self.centre + self.radius * (np.linalg.cholesky(self.shape) @ [np.cos(angles), np.sin(angles)]).T
        )

    def end(self, upper: bool) -> Array:
        """The upper or the lower end of the major axis."""
        lengths, directions = np.linalg.eigh(self.shape)
        half = directions[:, -1] * np.sqrt(lengths[-1]) * self.radius
        return np.asarray(self.centre + half * (1 if (half.sum() > 0) == upper else -1))


def robust_moments(points: Array) -> tuple[Array, Array]:
    """Centre and shape of (point, variable) under a multivariate t distribution, by reweighting."""
    count, variables = points.shape
    centre = points.mean(0)
    weights = np.full(count, 1 + variables / FREEDOM)
    for _ in range(MAX_PASSES):
        offsets, before = points - centre, weights
        scatter = (weights * offsets.T) @ offsets / weights.sum()
        if np.linalg.cond(scatter) > 1e12:
            raise ValueError("they lie on one line")
        distances = (offsets * np.linalg.solve(scatter, offsets.T).T).sum(1)
        weights = (FREEDOM + variables) / (FREEDOM + distances)
        centre = weights @ points / weights.sum()
        if np.abs(weights - before).max() < TOLERANCE:
            break
    return centre, (weights * offsets.T) @ offsets / count


def fit_ellipse(points: Array, level: float = 0.95) -> Ellipse:
    """Raises ValueError, with the reason, if the (point, 2) values make no ellipse."""
    if (count := len(points)) < 4:
        raise ValueError(f"there are {count}, and 4 are needed")
    radius = np.sqrt((count - 1) * ((1 - level) ** (-2 / (count - 1)) - 1))  # of F(2, count − 1)
    return Ellipse(*robust_moments(points.astype(np.float64)), float(radius))
