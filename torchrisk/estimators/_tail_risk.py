"""VaR and CVaR of a simulated loss by adaptive importance sampling: Bardou, Frikha and Pagès."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor
from torch.distributions import Distribution
from tqdm.auto import tqdm

from torchrisk._checks import check_choice, check_count, check_number, check_tail, check_type
from torchrisk._device import wide_dtype
from torchrisk._random import resolve_seed, seeded_globally
from torchrisk.estimators._families import candidate_families
from torchrisk.estimators._pilot import Psi, TailSample, run_pilot, tail_terms
from torchrisk.estimators._proposal import Proposal, mixture_log_ratio
from torchrisk.estimators._recursion import Recursion, pooled_estimate

_SAMPLINGS = ("auto", "plain", "translation", "esscher", "location_scale")
_BATCHES = 16
_MAX_BATCH_ELEMENTS = 2**22
_NEGLIGIBLE_LOG_RATIO = -50.0


@dataclass(frozen=True, kw_only=True)
class TailRisk:
    """What `estimate_tail_risk` finds.

    Attributes:
        value_at_risk: The VaR.
        cvar: The CVaR, or the tail mean of `psi`.
        cvar_interval: `(low, high)`.
        sampling: The family of the proposal, which "auto" chose if it was asked to.
        proposal: The fitted proposal.
        variance_ratios: For the VaR and for the CVaR, the variance under plain sampling over that
            under its own tilt. The pilot, the mixture and Sobol points are not counted.
    """

    value_at_risk: float
    cvar: float
    cvar_interval: tuple[float, float]
    sampling: str
    proposal: Proposal
    variance_ratios: tuple[float, float]


def _evaluate(
    loss_fn: Callable[[Tensor], Tensor], bar: tqdm, samples: Tensor, log_ratio: Tensor
) -> tuple[Tensor, Tensor]:
    losses = loss_fn(samples.clone())
    if not isinstance(losses, Tensor) or losses.shape != (len(samples),):
        shown = list(losses.shape) if isinstance(losses, Tensor) else type(losses).__name__
        raise ValueError(
            f"loss_fn must map {list(samples.shape)} to a tensor [{len(samples)}], got {shown}"
        )
    bar.update(len(samples))
    losses = losses.to(samples.device, wide_dtype(samples.device))
    # A strong tilt can overflow the loss where the target has no mass to speak of.
    broken = ~losses.isfinite()
    if (wrong := losses[broken & (log_ratio > _NEGLIGIBLE_LOG_RATIO)]).numel():
        raise ValueError(f"loss_fn must give finite losses, got {wrong[0].item()}")
    return losses.masked_fill(broken, 0), log_ratio.to(losses).masked_fill(broken, -math.inf)


def _student_quantile(level: float, freedom: int) -> float:
    """Student's t by its Cornish-Fisher series, which is good to three digits at 15 degrees."""
    z = statistics.NormalDist().inv_cdf(level)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
    )
    return z + sum(term / freedom**power for power, term in enumerate(terms, 1))


class _PhaseTwo:
    """Feeds the recursion from the proposal, and measures what each tilt gains."""

    def __init__(
        self,
        evaluate: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
        proposal: Proposal,
        psi: Psi,
    ) -> None:
        self.evaluate, self.proposal, self.psi = evaluate, proposal, psi
        # Sums of the two terms, of their plain second moments, and of their tilted ones.
        self.sums = torch.zeros(3, 2, dtype=torch.float64, device="cpu")
        self.count = self.batches = 0

    def advance(self, run: Recursion, size: int, *, sobol: bool, adaptive: bool) -> Recursion:
        samples = self.proposal._draw(size, sobol=sobol)
        log_tilts = self.proposal._log_tilts(samples)
        losses, log_ratio = self.evaluate(samples, mixture_log_ratio(log_tilts))
        run = run.updated(losses, log_ratio).started()

        terms = tail_terms(losses, run.threshold, self.psi)
        first = terms * log_ratio.exp()
        tilted = torch.where(first == 0, 0, first * terms * (-log_tilts).to(losses).exp())
        self.sums += torch.stack([first, first * terms, tilted]).sum(-1).cpu()
        self.count += size
        self.batches += 1
        # Steps that shrink as 1/n change little, so only batches 1, 2, 4, ... pay for one.
        if adaptive and self.batches.bit_count() == 1:
            beyond = TailSample.select(samples, terms, log_ratio)
            if beyond.is_enough():
                pairs = zip(self.proposal._thetas, beyond.refit(self.proposal), strict=True)
                step = 1 / (self.batches.bit_length() + 1)
                thetas = [old.lerp(new, step) for old, new in pairs]
                self.proposal = Proposal(self.proposal._family, thetas)
        return run

    def variance_ratios(self) -> tuple[float, float]:
        mean, plain, tilted = self.sums / self.count
        var, cvar = ((plain - mean**2) / (tilted - mean**2)).nan_to_num(1, math.inf).tolist()
        return var, cvar


def estimate_tail_risk(
    loss_fn: Callable[[Tensor], Tensor],
    distribution: Distribution,
    tail: float,
    *,
    num_samples: int,
    sampling: Literal["auto", "plain", "translation", "esscher", "location_scale"] = "auto",
    blocks: int | None = None,
    adaptive: bool = True,
    sobol: bool = False,
    psi: Callable[[Tensor], Tensor] | None = None,
    confidence: float = 0.95,
    progress: bool = False,
    seed: int | None = None,
) -> TailRisk:
    """The VaR and CVaR of `loss_fn(X)` for `X` from `distribution`, however rare the tail.

    A pilot of about a tenth of the budget moves the level out to `tail`, and fits one tilt for the
    VaR and one for the CVaR by minimising their variances. The rest feeds the recursion of
    `RecursiveTailRisk` from a mixture of the two. A tail too heavy for the interval gives a
    `HeavyTailWarning`.

    Args:
        loss_fn: Maps `[n, *sample shape]` to `[n]` losses.
        distribution: Any batch dimensions count as independent coordinates of one sample.
        tail: The probability mass of the bad tail.
        num_samples: Every evaluation of `loss_fn`, the pilot's too. At least 100.
        sampling: The proposal's family. "auto" takes the best on held-out pilot samples, which may
            be "plain".
        blocks: Split a sample's first dimension, its dates, into this many runs that each share
            one tilt. For Brownian increments this is a piecewise constant Girsanov drift.
        adaptive: Keep improving the tilts after the pilot. False freezes them.
        sobol: Use scrambled Sobol points after the pilot, and take the interval from 16 or more
            independent scramblings. The distribution needs an `icdf`, or to be multivariate normal.
        psi: Estimate the tail mean of `psi(loss)` instead of the loss itself.
        confidence: The level of `cvar_interval`.
        progress: Show a progress bar.
        seed: None draws one from the global generator.

    Examples:
        >>> normal = torch.distributions.Normal(0.0, 1.0)
        >>> risk = estimate_tail_risk(lambda x: x, normal, 1e-6, num_samples=100_000, seed=0)
        >>> round(risk.value_at_risk, 2), round(risk.cvar, 2)
        (4.75, 4.95)
    """
    if not callable(loss_fn):
        raise TypeError(f"loss_fn must be callable, got {loss_fn!r}")
    check_type("distribution", distribution, Distribution)
    tail = check_tail(tail)
    remaining = check_count("num_samples", num_samples, at_least=100)
    check_choice("sampling", sampling, _SAMPLINGS)
    check_number("confidence", confidence, above=0, below=1)
    seed = resolve_seed(seed)
    with seeded_globally(seed, torch.device("cpu")):
        device = distribution.sample().device

    with (
        torch.no_grad(),
        seeded_globally(seed, device),
        tqdm(total=num_samples, unit="sample", unit_scale=True, disable=not progress) as bar,
    ):
        evaluate = partial(_evaluate, loss_fn, bar)
        families = candidate_families(distribution, sampling, blocks)
        proposal = Proposal(families[0], [families[0].zero] * 2)
        width = proposal._draw(1, sobol=sobol).numel()  # Refuses Sobol points before any work.
        if any(family.zero.numel() for family in families):
            proposal, spent = run_pilot(evaluate, families, tail, psi, num_samples)
            remaining -= spent

        start = Recursion(tail, psi)
        batches = _BATCHES if sobol else min(_BATCHES, max(remaining // start.warmup, 1))
        batches = min(max(batches, -(-remaining * width // _MAX_BATCH_ELEMENTS)), remaining)
        phase = _PhaseTwo(evaluate, proposal, psi)
        runs: list[Recursion] = []
        for index in range(batches):
            # Each scrambling is a run of its own, since only their spread gives a valid interval.
            run = start if sobol or not runs else runs.pop()
            size = (remaining + index) // batches
            refits = adaptive and index + 1 < batches
            runs.append(phase.advance(run, size, sobol=sobol, adaptive=refits))

    var, cvar, interval = pooled_estimate(runs, confidence)
    if sobol:
        error = statistics.stdev(run.mean for run in runs) / math.sqrt(batches)
        margin = _student_quantile((1 + confidence) / 2, batches - 1) * error
        interval = (cvar - margin, cvar + margin)
    return TailRisk(
        value_at_risk=var,
        cvar=cvar,
        cvar_interval=interval,
        sampling=phase.proposal._family.name,
        proposal=phase.proposal,
        variance_ratios=phase.variance_ratios(),
    )
