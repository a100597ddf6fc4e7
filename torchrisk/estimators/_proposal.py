"""A fitted change of measure that can be sampled again."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from torchrisk._checks import check_choice, check_count
from torchrisk._device import host_float64, wide_dtype
from torchrisk._random import resolve_seed, seeded_globally
from torchrisk.estimators._families import Family
from torchrisk.estimators._sources import pseudo_random, scrambled_sobol

_PARTS = ("mixture", "value_at_risk", "cvar")
# After its tilts, a mixture has two explorers and the target itself.
SPIKED, WIDE, PLAIN = -3, -2, -1
# A tenth of the target bounds every ratio by 10.
_TWO_TILTS = ((0.25, 0.65, 0, 0, 0.1), (1, 0, 0, 0, 0), (0, 1, 0, 0, 0))


def mixture_log_ratio(log_tilts: Tensor, shares: Tensor) -> Tensor:
    """`log p / mixture`, from each component's `log q / p`."""
    used = shares.nonzero().squeeze(1)
    terms = log_tilts[used.to(log_tilts.device)] + shares[used].log().to(log_tilts).unsqueeze(1)
    # The clamp spares exp its slow path, and changes nothing at this precision.
    top = terms.amax(0).nan_to_num(0, 0, 0)
    return -(terms.sub_(top).clamp_(min=-60).exp_().sum(0).log_().add_(top))


class Proposal:
    """A mixture of tilts of the original distribution, a tenth of which is left as it is.

    [`estimate_tail_risk`][torchrisk.estimators.estimate_tail_risk] makes one.
    """

    def __init__(self, family: Family, thetas: Tensor, shares: Any = _TWO_TILTS) -> None:
        """`shares` has a row for each part, or one for all, and a column for each component."""
        self._family, self._thetas = family, thetas
        self._shares = host_float64(shares).expand(len(_PARTS), -1)

    @classmethod
    def _untilted(cls, family: Family, spiked: float = 0.0, wide: float = 0.0) -> "Proposal":
        return cls(family, family.zero.unsqueeze(0)[:0], (spiked, wide, 1 - spiked - wide))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_shares" not in state:  # Format 1 has two tilts.
            thetas, shares = torch.stack(list(state["_thetas"])), host_float64(_TWO_TILTS)
            state = {**state, "_thetas": thetas, "_shares": shares}
        vars(self).update(state)

    def _name(self) -> str:
        return self._family.name if self._shares[0, :PLAIN].any() else "plain"

    def _log_tilts(self, samples: Tensor, explorers: Tensor | None = None) -> Tensor:
        """Each component's `log q / p`, `[components, samples]`. The explorers' may be given."""
        dtype = wide_dtype(samples.device)
        terms = samples.new_zeros(self._shares.shape[1], len(samples), dtype=dtype)
        if len(self._thetas) and len(samples):
            terms[:SPIKED] = self._family.log_tilts(self._thetas, samples)
        if explorers is not None:
            terms[SPIKED:PLAIN] = explorers
        elif self._shares[:, SPIKED:PLAIN].any() and len(samples):
            terms[SPIKED:PLAIN] = self._family.log_explorers(samples)
        return terms.nan_to_num_(math.inf, math.inf, -math.inf)

    def _log_ratio(self, samples: Tensor, explorers: Tensor | None = None, part: int = 0) -> Tensor:
        return mixture_log_ratio(self._log_tilts(samples, explorers), self._shares[part])

    def _draw(self, count: int, *, sobol: bool = False, part: int = 0) -> Tensor:
        """The family's internal samples, component by component."""
        family, shares = self._family, self._shares[part]
        source = scrambled_sobol if sobol else pseudo_random
        # Random counts keep the samples independent. Sobol points must be spread evenly instead.
        levels = torch.rand(() if sobol else count, dtype=torch.float64, device="cpu")
        if sobol:
            levels = (torch.arange(count, device="cpu") + levels) / count
        chosen = torch.bucketize(levels * shares.sum(), shares.cumsum(0)[:-1], right=True)
        *sizes, spiked, wide, plain = chosen.bincount(minlength=len(shares)).tolist()
        pairs = zip([*self._thetas, family.zero], [*sizes, plain], strict=True)
        draws = [family.draw(theta, size, source) for theta, size in pairs if size]
        explorers = ((family.draw_spiked, spiked), (family.draw_wide, wide))
        return torch.cat(draws + [draw(size, source) for draw, size in explorers if size])

    @torch.no_grad()
    def sample(
        self,
        count: int,
        *,
        part: Literal["mixture", "value_at_risk", "cvar"] = "mixture",
        seed: int | None = None,
    ) -> tuple[Any, Tensor]:
        """Samples `[count, ...]` and their `log_ratio`, which any loss or measure takes.

        Several variables come as the loss takes them, in a tuple or a dict.

        Args:
            count: The number of samples.
            part: The part fitted to one estimate has less variance for it. The mixture stays safe
                while training moves the tail.
            seed: None draws one from the global generator.
        """
        check_count("count", count)
        check_choice("part", part, _PARTS)
        with seeded_globally(resolve_seed(seed), self._family.device):
            samples = self._draw(count, part=_PARTS.index(part))
            samples = samples[torch.randperm(count, device=samples.device)]
        shown = self._family.present(samples)
        dtype = torch.promote_types(getattr(shown, "dtype", torch.float32), torch.float32)
        return shown, self._log_ratio(samples, part=_PARTS.index(part)).to(dtype)

    def __repr__(self) -> str:
        return f"Proposal(sampling={self._name()!r})"
