"""An oracle for models with unknown effects: the joint Gaussian of everything, by generalised least squares."""

from typing import NamedTuple

import numpy as np


class Conditional(NamedTuple):
    loglik: float
    effects: np.ndarray
    effect_cov: np.ndarray
    scale: float
    mean: np.ndarray
    cov: np.ndarray


def condition(regressors, cov, seen, data, integrated=0, concentrate=False):
    """Condition z ~ N(regressors @ b, cov) on seen @ z = data, with b unknown. Moments have unit scale."""
    inverse, design = np.linalg.inv(seen @ cov @ seen.T), seen @ regressors
    gram = design.T @ inverse @ design
    effect_cov = np.linalg.inv(gram)
    effects = effect_cov @ design.T @ inverse @ data
    residuals, gain = data - design @ effects, cov @ seen.T @ inverse
    squares, freedom = residuals @ inverse @ residuals, len(data) - integrated
    scale = squares / freedom if concentrate else 1.0
    logdet = np.linalg.slogdet(gram[:integrated, :integrated])[1] - np.linalg.slogdet(inverse)[1]
    loglik = -0.5 * (freedom * np.log(2 * np.pi * scale) + logdet + squares / scale)
    left = regressors - gain @ design
    spread = cov - gain @ seen @ cov + left @ effect_cov @ left.T
    return Conditional(loglik, effects, effect_cov, scale, regressors @ effects + gain @ residuals, spread)


def conversion_matrix(periods, ratio, conversion, rows):
    """Return the matrix (periods, rows) that aggregates from the first row on."""
    eye = np.eye(ratio)
    weights = {"sum": eye.sum(0), "mean": eye.mean(0), "first": eye[0], "last": eye[-1]}[conversion]
    return np.pad(np.kron(np.eye(periods), weights), ((0, 0), (0, rows - periods * ratio)))
