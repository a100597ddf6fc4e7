"""Slow and plain definitions to test against. None of them calls torchrisk."""

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp


def _distribution(losses, weights):
    losses = np.asarray(losses, dtype=float)
    weights = np.ones_like(losses) if weights is None else np.asarray(weights, dtype=float)
    return losses[weights > 0], weights[weights > 0] / weights.sum()


def cvar(losses, tail, weights=None):
    losses, chances = _distribution(losses, weights)
    return min(t + chances @ np.maximum(losses - t, 0) / tail for t in losses)


def choquet(losses, distortion, weights=None):
    """The integral of the distorted survival function."""
    losses, chances = _distribution(losses, weights)
    levels = np.unique(losses)
    survival = torch.tensor([chances[losses > level].sum() for level in levels[:-1]]).double()
    return levels[0] + float(np.diff(levels) @ np.asarray(distortion(survival)))


def tversky_kahneman(exponent):
    return lambda p: p**exponent / (p**exponent + (1 - p) ** exponent) ** (1 / exponent)


def cpt(outcomes, weights=None):
    outcomes = np.asarray(outcomes, dtype=float)
    gains = choquet(np.maximum(outcomes, 0) ** 0.88, tversky_kahneman(0.61), weights)
    losses = choquet(np.maximum(-outcomes, 0) ** 0.88, tversky_kahneman(0.69), weights)
    return gains - 2.25 * losses


def entropic(losses, aversion, weights=None):
    losses, chances = _distribution(losses, weights)
    return logsumexp(aversion * losses, b=chances) / aversion


def evar(losses, tail, weights=None):
    def bound(log_z):
        return entropic(losses, np.exp(log_z), weights) - np.log(tail) / np.exp(log_z)

    return minimize_scalar(bound, bounds=(-10, 25), options={"xatol": 1e-9}).fun


def assert_mean(samples, expected, *, slack=0.0):
    """The mean over the first dimension is within four standard errors of `expected`."""
    samples = torch.as_tensor(samples).double()
    error = (samples.mean(0) - torch.as_tensor(expected)).abs()
    allowed = 4 * samples.std(0) / len(samples) ** 0.5 + slack
    assert (error <= allowed).all(), f"mean {samples.mean(0)}, expected {expected} +- {allowed}"


def assert_unit_variance(errors):
    """Errors in units of their claimed standard error have a mean square of 1."""
    assert abs(errors.square().mean() - 1) < 4 * (2 / len(errors)) ** 0.5
