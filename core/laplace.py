"""Poisson counts whose log rates have a Gaussian prior, fitted by Laplace's approximation."""

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray


def poisson_laplace(
    counts: IntArray | FloatArray, expected: FloatArray, covariances: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Fits counts ~ Poisson(expected exp(f)) with f ~ Normal(0, K), for each K in `covariances`.

    It returns K^-1 f at the mode, and the log evidence. Newton's method starts from the saturated fit,
    where it cannot overshoot.
    """
    identity = np.eye(len(counts))
    f = np.log((counts + 0.5) / (expected + 0.5)) + np.zeros(covariances.shape[:2])
    for _ in range(30):
        mean = expected * np.exp(f)
        system = identity + mean[:, :, None] * covariances
        pulls = np.linalg.solve(system, (mean * f + counts - mean)[..., None])[..., 0]
        step = (covariances @ pulls[..., None])[..., 0] - f
        f += step.clip(-2, 2)
        if np.abs(step).max() < 0.01:
            break
    fit = np.sum(counts * f - expected * np.exp(f) - pulls * f / 2, axis=1)
    return np.asarray(pulls, dtype=np.float64), fit - np.linalg.slogdet(system)[1] / 2
