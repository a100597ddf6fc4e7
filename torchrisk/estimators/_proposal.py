"""A fitted change of measure that can be sampled again."""

from typing import Literal

import torch
from torch import Tensor

from torchrisk._checks import check_choice, check_count
from torchrisk._random import resolve_seed, seeded_globally
from torchrisk.estimators._families import Family
from torchrisk.estimators._sources import pseudo_random, scrambled_sobol

# Of the VaR's tilt, the CVaR's, and the target itself, which bounds every ratio by 10.
_SHARES = (0.25, 0.65, 0.1)
_PARTS = {"mixture": _SHARES, "value_at_risk": (1.0, 0.0, 0.0), "cvar": (0.0, 1.0, 0.0)}


def mixture_log_ratio(log_tilts: Tensor, shares: tuple[float, ...] = _SHARES) -> Tensor:
    """`log p / mixture`, from the two tilts' `log q / p`."""
    terms = torch.nn.functional.pad(log_tilts, (0, 0, 0, 1))
    used = [index for index, share in enumerate(shares) if share]
    return -(terms + terms.new_tensor(shares).log().unsqueeze(1))[used].logsumexp(0)


class Proposal:
    """A mixture of the VaR's tilt, the CVaR's, and a tenth of the original distribution.

    [`estimate_tail_risk`][torchrisk.estimators.estimate_tail_risk] makes one.
    """

    def __init__(self, family: Family, thetas: list[Tensor]) -> None:
        self._family, self._thetas = family, thetas

    def _log_tilts(self, samples: Tensor) -> Tensor:
        return self._family.log_tilts(self._thetas, samples)

    def _draw(
        self, count: int, *, sobol: bool = False, shares: tuple[float, ...] = _SHARES
    ) -> Tensor:
        family = self._family
        source = scrambled_sobol if sobol else pseudo_random
        if not family.zero.numel():
            return family.draw(family.zero, count, source)
        # Random counts keep the samples independent. Sobol points must be spread evenly instead.
        levels = (torch.arange(count) + torch.rand(())) / count if sobol else torch.rand(count)
        part = torch.bucketize(levels, torch.tensor(shares[:2]).cumsum(0), right=True)
        sizes = part.bincount(minlength=3).tolist()
        pairs = zip([*self._thetas, family.zero], sizes, strict=True)
        samples = torch.cat([family.draw(theta, size, source) for theta, size in pairs if size])
        return samples[torch.randperm(count, device=samples.device)]

    @torch.no_grad()
    def sample(
        self,
        count: int,
        *,
        part: Literal["mixture", "value_at_risk", "cvar"] = "mixture",
        seed: int | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Samples `[count, ...]` and their `log_ratio`, which any loss or measure takes.

        Args:
            count: The number of samples.
            part: One tilt alone has less variance for the loss that it was fitted to. The mixture
                stays safe while training moves the tail.
            seed: None draws one from the global generator.
        """
        check_count("count", count)
        check_choice("part", part, _PARTS)
        with seeded_globally(resolve_seed(seed), self._family.device):
            samples = self._draw(count, shares=_PARTS[part])
        return samples, mixture_log_ratio(self._log_tilts(samples), _PARTS[part])

    def __repr__(self) -> str:
        return f"Proposal(sampling={self._family.name!r})"
