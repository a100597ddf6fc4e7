"""The exact tilt: a Perron eigenproblem inside a concave maximisation, solved in logarithms.

`gains` are the rewards less the threshold, so the best tilt is the one under which their
stationary mean is zero. The potential is the log of the eigenvector, and its mean is kept equal to
the log of the eigenvalue.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.estimators._chain import poisson_matrix, stationary

_MAX_TILTS, _MAX_FAILURES, _MAX_NEWTON_STEPS = 100, 12, 20
_TOLERANCE = 1e-10
_NEARLY_REDUCIBLE = (
    "transitions must mix faster: near this threshold the tilted chain splits into parts that "
    "almost never meet, so float64 cannot resolve its kernel"
)


class _Solution(NamedTuple):
    tilt: float
    potential: Tensor
    factors: tuple[Tensor, Tensor]
    potential_slope: Tensor
    curvature: float


def _solve(factors: tuple[Tensor, Tensor], vector: Tensor, *, adjoint: bool = False) -> Tensor:
    return torch.linalg.lu_solve(*factors, vector.unsqueeze(1), adjoint=adjoint).squeeze(1)


def _residual(
    transitions: Tensor, gains: Tensor, tilt: Tensor | float, potential: Tensor
) -> tuple[Tensor, Tensor]:
    """The error in the multiplicative Poisson equation, and the kernel that the potential gives."""
    peak = potential.detach().masked_fill(transitions == 0, -math.inf).amax(1, keepdim=True)
    # Impossible moves keep their factor, which is the gradient in their probability.
    odds = transitions * (potential - peak).clamp(min=-200, max=100).exp()
    totals = odds.sum(1, keepdim=True)
    onward = (peak + totals.log()).squeeze(1)
    return tilt * gains + onward - potential - potential.mean(), odds / totals


def _eigenvector(
    transitions: Tensor, gains: Tensor, tilt: float, potential: Tensor
) -> _Solution | None:
    """Newton's method, which here is policy iteration. None if it does not converge."""
    for _ in range(_MAX_NEWTON_STEPS):
        residual, kernel = _residual(transitions, gains, tilt, potential)
        lu, pivots, _ = torch.linalg.lu_factor_ex(poisson_matrix(kernel))
        potential = potential + _solve((lu, pivots), residual)
        if residual.abs().max() <= _TOLERANCE * (1 + tilt * gains.abs().max()):
            slope = _solve((lu, pivots), gains)
            visits = _solve((lu, pivots), torch.full_like(gains, 1 / len(gains)), adjoint=True)
            surprise = (kernel * (slope - (kernel @ slope).unsqueeze(1)).square()).sum(1)
            return _Solution(tilt, potential, (lu, pivots), slope, float(visits @ surprise))
        if not potential.isfinite().all():
            break
    return None


def _best_tilt(transitions: Tensor, gains: Tensor) -> _Solution:
    """Newton's method on the tilt, inside a bracket, from each solution to the next."""
    low, high, reach, failures = 0.0, math.inf, 1.0, 0
    current = _eigenvector(transitions, gains, 0.0, torch.zeros_like(gains))
    for _ in range(_MAX_TILTS):
        if current is None or failures > _MAX_FAILURES:
            break
        excess = float(current.potential_slope.mean())
        low, high = (current.tilt, high) if excess < 0 else (low, current.tilt)
        step = -excess / max(current.curvature, 1e-300)
        if min(abs(step), high - low) <= _TOLERANCE * current.tilt or abs(excess) < 1e-14:
            if abs(excess) > 1e-4:  # The mean jumps past the threshold between two tilts.
                break
            return current
        if not low < current.tilt + step < high:
            step = (low + high) / 2 - current.tilt
        step = max(-reach, min(step, reach))
        guess = current.potential + step * current.potential_slope
        found = _eigenvector(transitions, gains, current.tilt + step, guess)
        failures += found is None
        current, reach = (current, abs(step) / 4) if found is None else (found, 2 * reach)
    raise ValueError(_NEARLY_REDUCIBLE)


def solve_tilt(transitions: Tensor, gains: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The tilt, the rate and the kernel, with exact first derivatives."""
    with torch.no_grad():
        best = _best_tilt(transitions, gains)

    # At a root, one more Newton step leaves the value and carries the implicit gradient.
    def refined(tilt: Tensor | float) -> tuple[Tensor, Tensor]:
        residual, _ = _residual(transitions, gains, tilt, best.potential)
        potential = best.potential + _solve(best.factors, residual)
        return potential, _residual(transitions, gains, tilt, potential)[1]

    excess = stationary(refined(best.tilt)[1]) @ gains
    tilt = best.tilt - (excess - excess.detach()) / best.curvature
    potential, kernel = refined(tilt)
    return tilt, -potential.mean(), kernel
