"""Proposals fitted to weighted samples of a tail."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrisk._device import host_float64
from torchrisk.estimators._diagnostics import effective_count
from torchrisk.estimators._families import Family
from torchrisk.estimators._minimize import minimize
from torchrisk.estimators._proposal import SPIKED, Proposal
from torchrisk.estimators._regions import find_regions, log_memberships

# The shares of the spiked, wide and plain components.
_SCOUTING, _EXPLORING, _DEFENSIVE = (0.1, 0.5, 0.05), (0.1, 0.15, 0.1), (0.03, 0.02, 0.1)
_VAR_SHARE = 0.28
# What regions get whatever the held-out samples say, and the least share worth its densities.
_INSURANCE, _NEGLIGIBLE = 0.06, 0.004
_UNSEEN_PER_REGION, _MOST_UNSEEN = 0.01, 0.2
_SHARE_STEPS, _FEWEST_TRUSTED = 25, 10
_WORTHWHILE_GAIN = 1.1
_SAMPLES_PER_PARAMETER = 30


def _capped(log_weights: Tensor, ranks: Tensor) -> Tensor:
    """Each row's weights, with those above its rank cut down to that one."""
    ranks = ranks.minimum(log_weights.isfinite().sum(1, keepdim=True) / 4).long()
    cap = log_weights.topk(int(ranks.max()) + 1).values.gather(1, ranks)
    return (log_weights - cap).nan_to_num(-60).clamp(-60, 0).softmax(1)


def _best_shares(log_tilts: Tensor, log_moments: Tensor) -> tuple[Tensor, float]:
    """The components' shares that make a second moment least, and the factor that they gain."""
    tilts, moments = (
        host_float64(log_tilts).clamp(-60, 200).exp(),
        host_float64(log_moments).softmax(0),
    )
    floor = host_float64(_DEFENSIVE) @ tilts[SPIKED:]
    shares = torch.full_like(tilts[:, 0], 1 / len(tilts))
    for _ in range(_SHARE_STEPS):
        mixture = torch.addmv(floor, tilts.T, shares, alpha=1 - sum(_DEFENSIVE))
        shares = shares * (tilts @ (moments / mixture.square())).pow(0.7)
        shares = shares / shares.sum()
    return shares, 1 / float((moments / mixture).sum())


class TailSample(NamedTuple):
    """Samples beyond a level.

    Attributes:
        samples: The family's internal samples.
        features: The same, standardised.
        explorers: The explorers' `log q / p`, `[2, samples]`.
        log_mass: The log of each one's probability mass.
        log_terms: The logs of what the VaR and the CVaR each average, `[2, samples]`.
        trend: The unit direction in which the loss rises, or zeros.
    """

    samples: Tensor
    features: Tensor
    log_mass: Tensor
    explorers: Tensor
    log_terms: Tensor
    trend: Tensor

    def _half(self, start: int) -> "TailSample":
        rows = slice(start, None, 2)
        return self._replace(
            samples=self.samples[rows],
            features=self.features[rows],
            log_mass=self.log_mass[rows],
            explorers=self.explorers[:, rows],
            log_terms=self.log_terms[:, rows],
        )

    def _log_weights(self, regions: Tensor) -> Tensor:
        """Rows for the VaR's tilt, the CVaR's, and each region's."""
        whole = self.log_mass + self.log_terms
        if not len(regions):
            return whole
        return torch.cat([whole, whole[1] + log_memberships(self.features, regions)])

    def _tilts(self, family: Family, log_weights: Tensor) -> Tensor:
        """A tilt for each row of weights, capped so that no sample decides a mean alone.

        In many dimensions, a region that only wide samples have reached has no usable weights. Its
        direction then comes from many of them alike, and their spread says nothing.
        """
        few = log_weights.new_full((len(log_weights), 1), 3)
        effective = 1 / _capped(log_weights, few).square().sum(1, keepdim=True)
        trusted = effective >= _FEWEST_TRUSTED
        ranks = torch.where(trusted, effective.sqrt() / 2, _FEWEST_TRUSTED + family.features / 2)
        weights = _capped(log_weights, ranks).to(self.features)
        guess = (weights @ (self.features @ self.trend)).outer(self.trend)
        return family.fit(self.features, weights, trusted, guess)

    def _regions(self) -> Tensor:
        regions = find_regions(self.features, self.log_mass)
        return regions[log_memberships(self.features, regions).exp().sum(1) >= 1.5]

    def exploring(self, family: Family, *, may_scout: bool) -> tuple[Proposal, bool]:
        """The pilot's next proposal, in which even a region of slight mass is well sampled.

        Samples outside every region hint at another. It then scouts, with more wide samples, and
        says so.
        """
        log_weights = self._log_weights(self._regions())[1:]
        strays = int((log_weights[1:] == -math.inf).all(0).sum())
        scouts = may_scout and len(log_weights) > 1 and strays >= 2
        others = host_float64(_SCOUTING if scouts else _EXPLORING)
        mass = host_float64(log_weights.logsumexp(1).softmax(0))
        shares = torch.cat([(mass + 1 / len(mass)) / 2 * (1 - others.sum()), others])
        return Proposal(family, self._tilts(family, log_weights), shares), scouts

    def mixture(self, family: Family, *, may_be_plain: bool) -> Proposal:
        """Tilts for the whole tail and each region, shared out on samples they were not fit to."""
        fitted, held_out = self._half(0), self._half(1)
        regions = self._regions()
        thetas = fitted._tilts(family, fitted._log_weights(regions))
        trial = Proposal(family, thetas, torch.ones(len(thetas) + 3, device="cpu"))
        log_tilts = trial._log_tilts(held_out.samples, held_out.explorers)
        log_moments = held_out.log_mass + 2 * held_out.log_terms
        (var, _), (cvar, gain) = (_best_shares(log_tilts, each) for each in log_moments)
        if may_be_plain and gain < _WORTHWHILE_GAIN:
            return Proposal._untilted(family)

        log_weights = self._log_weights(regions)
        parts = torch.stack([var, cvar])
        if len(regions):
            insured = host_float64((log_weights[2:].logsumexp(1) / 2).softmax(0))
            insured = (insured + 1 / len(regions)) / 2
            parts = parts.lerp(pad(insured, (2, 3)), _INSURANCE)
            # The more regions were found, the likelier that some were not.
            unseen = min(_UNSEEN_PER_REGION * (len(regions) - 1), _MOST_UNSEEN)
            parts *= 1 - unseen
            parts[:, SPIKED] += unseen
        kept = parts.amax(0) > _NEGLIGIBLE
        kept[SPIKED:] = True
        parts = parts[:, kept] / parts[:, kept].sum(1, keepdim=True)
        whole = parts[1].lerp(parts[0], _VAR_SHARE) * (1 - sum(_DEFENSIVE))
        whole[SPIKED:] += host_float64(_DEFENSIVE)
        thetas = self._tilts(family, log_weights)[kept[:SPIKED].to(family.device)]
        return Proposal(family, thetas, torch.cat([whole.unsqueeze(0), parts]))

    def two_tilts(self, family: Family) -> Proposal:
        """The tilts under which the VaR and the CVaR have the least variance: Bardou et al."""
        log_weights = self.log_mass + self.log_terms
        starts = self._tilts(family, log_weights)
        enough = _SAMPLES_PER_PARAMETER * family.zero.numel()
        free = effective_count(log_weights[1].softmax(0)) >= enough or family.zero.numel() < 4

        def least_variance(start: Tensor, log_moments: Tensor) -> Tensor:
            def moment(theta: Tensor) -> Tensor:
                return (log_moments - family.log_tilts(theta[None], self.samples)[0]).logsumexp(0)

            if free:
                return minimize(moment, start)
            # So many parameters would fit the noise, so only the tilt's length is left to choose.
            return start * minimize(lambda length: moment(start * length), start.new_ones(1))

        pairs = zip(starts, log_weights + self.log_terms, strict=True)
        return Proposal(family, torch.stack([least_variance(*pair) for pair in pairs]))

    def effective_share(self, proposal: Proposal) -> float:
        """The effective samples of this tail that one draw of the proposal is expected to give."""
        log_ratio = proposal._log_ratio(self.samples, self.explorers)
        log_share = 2 * self.log_mass.logsumexp(0) - (self.log_mass + log_ratio).logsumexp(0)
        return float(log_share.exp())
