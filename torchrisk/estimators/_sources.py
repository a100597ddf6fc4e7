"""Where samples come from: the global generator, or scrambled Sobol points."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal
from torch.quasirandom import SobolEngine

from torchrisk._device import ndtri, to_device
from torchrisk._random import resolve_seed

Source = Callable[[Distribution, int], Tensor]
_HALF_CELL = 2.0 ** -(SobolEngine.MAXBIT + 1)


def pseudo_random(distribution: Distribution, count: int) -> Tensor:
    return distribution.sample((count,))


def scrambled_sobol(distribution: Distribution, count: int) -> Tensor:
    """The first points of a newly scrambled sequence, through the inverse distribution function."""
    example = distribution.sample()
    if example.numel() > SobolEngine.MAXDIM:
        raise ValueError(
            f"sobol=True allows {SobolEngine.MAXDIM:,} coordinates, got {example.numel():,}"
        )
    engine = SobolEngine(example.numel(), scramble=True, seed=resolve_seed(None))
    levels = (engine.draw(count, dtype=torch.float64) + _HALF_CELL).clamp(max=1 - _HALF_CELL)
    levels = to_device(levels.view(count, *example.shape), example.device)
    levels = levels.clamp(max=1 - torch.finfo(levels.dtype).eps / 2)  # float32 rounds up to 1.
    if isinstance(distribution, MultivariateNormal):
        white = ndtri(levels).to(example.dtype).unsqueeze(-1)
        return distribution.loc + (distribution.scale_tril @ white).squeeze(-1)
    try:
        return distribution.icdf(levels).to(example.dtype)
    except NotImplementedError:
        raise ValueError(
            f"sobol=True needs a distribution with an icdf, got {type(distribution).__name__}"
        ) from None
