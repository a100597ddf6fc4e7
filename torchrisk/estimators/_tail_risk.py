"""VaR and CVaR of a simulated loss by adaptive importance sampling: Bardou, Frikha and Pagès."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchrisk._checks import check_choice, check_count, check_number, check_tail
from torchrisk._device import to_float64, wide_dtype
from torchrisk._random import resolve_seed, seeded_globally
from torchrisk.estimators._diagnostics import FEWEST_TAIL_SAMPLES
from torchrisk.estimators._families import Family
from torchrisk.estimators._pilot import Pilot, Psi, tail_terms
from torchrisk.estimators._proposal import Proposal, mixture_log_ratio
from torchrisk.estimators._student import student_quantile
from torchrisk.estimators._summary import Reading, TailSummary
from torchrisk.estimators._variables import Variables, list_variables, make_family

_SAMPLINGS = ("auto", "plain", "translation", "esscher", "location_scale")
_BATCHES, _FEWEST_IN_A_CALL = 16, 4000
_MOST_BATCH_SAMPLES, _MOST_BATCH_ELEMENTS = 2**16, 2**20
# The proposal is fitted again after this share of phase two, or this many pilot stages' worth.
_ADAPTING_SHARE, _ADAPTING_STAGES = 1 / 8, 4
# A loss may be undefined on this share of the tail's mass, which only a tilt would ever reach.
_NEGLIGIBLE_MASS = 1e-4
# The summary holds cubes of losses.
_LARGEST_LOSS = 1e100
# What overflows is known only from below, and a tail index of 1.01 makes it 100 times that.
_NEGLIGIBLE_WIDTH = 0.005
# Uneven ratios hide their own variance, so they need more samples than equal ones.
_FEWEST_TILTED_SAMPLES = 30


@dataclass(frozen=True, kw_only=True)
class TailRisk:
    """What `estimate_tail_risk` finds.

    Attributes:
        value_at_risk: The VaR.
        cvar: The CVaR, or the tail mean of `psi`.
        cvar_interval: `(low, high)`. It is `(-inf, inf)` if the tail has too few samples.
        sampling: The family of the proposal, which "auto" chose if it was asked to.
        proposal: The fitted proposal.
        variance_ratios: For the VaR and for the CVaR, the variance under plain sampling over that
            under its own tilt. The pilot, the mixture and Sobol points are not counted.
        tail_samples: The effective number of samples beyond the VaR: as many plain ones would
            estimate the tail's mass as well.
    """

    value_at_risk: float
    cvar: float
    cvar_interval: tuple[float, float]
    sampling: str
    proposal: Proposal
    variance_ratios: tuple[float, float]
    tail_samples: float = math.nan


def _call(loss_fn: Callable[[Any], Tensor], family: Family, bar: tqdm, samples: Tensor) -> Tensor:
    losses = loss_fn(family.present(samples))
    if not isinstance(losses, Tensor) or losses.shape != (len(samples),):
        shown = list(losses.shape) if isinstance(losses, Tensor) else type(losses).__name__
        raise ValueError(
            f"loss_fn must map {len(samples)} samples to a tensor [{len(samples)}], got {shown}"
        )
    bar.update(len(samples))
    return losses


class _Evaluator:
    """Gives losses and log ratios with the undefined ones left out, and tallies what overflows."""

    def __init__(self, call: Callable[[Tensor], Tensor], size: int, tail: float) -> None:
        self.call, self.size, self.tail = call, size, tail
        self.count, self.overflowed, self.largest = 0, 0.0, -math.inf

    def __call__(self, samples: Tensor, log_ratio: Tensor) -> tuple[Tensor, Tensor]:
        losses = torch.cat([self.call(part) for part in samples.split(self.size)])
        losses = losses.to(samples.device, wide_dtype(samples.device))
        broken = ~(losses.abs() < min(_LARGEST_LOSS, torch.finfo(losses.dtype).max))
        ratios = to_float64(log_ratio[broken]).exp()
        if ratios.sum() > _NEGLIGIBLE_MASS * self.tail * len(samples):
            raise ValueError(
                f"loss_fn must give finite losses, under {_LARGEST_LOSS:g} in size, got "
                f"{losses[broken][0].item()}. If rounding is the cause, as at the end of a "
                "Uniform, give the distribution float64 parameters."
            )
        self.count += len(samples)
        self.overflowed += float(ratios[to_float64(losses[broken]) > 0].sum())
        losses = losses.masked_fill(broken, -math.inf)
        self.largest = max(self.largest, float(losses.max()))
        return losses, log_ratio.masked_fill(broken, -math.inf)

    def overflows(self, reading: Reading, psi: Psi) -> bool:
        """Whether the losses that were too large to hold could matter beside the interval."""
        if not self.overflowed:
            return False
        largest = torch.tensor([self.largest], dtype=torch.float64, device="cpu")
        gap = float(tail_terms(largest, reading.value_at_risk, psi)[1].abs())
        least_lost = gap * self.overflowed / self.count / self.tail
        return least_lost > _NEGLIGIBLE_WIDTH * (reading.interval[1] - reading.interval[0])


class _PhaseTwo:
    """Summarises fresh samples of the proposal, and measures what each of its parts gains."""

    def __init__(
        self,
        evaluate: _Evaluator,
        proposal: Proposal,
        tail: float,
        psi: Psi,
        sobol: bool,
    ) -> None:
        self.evaluate, self.proposal, self.psi, self.sobol = evaluate, proposal, psi, sobol
        self.empty = TailSummary(tail, psi)
        self.runs: list[TailSummary] = []
        # Sums of the two terms, of their plain second moments, and of their tilted ones.
        self.sums = torch.zeros(3, 2, dtype=torch.float64, device="cpu")
        self.count = 0

    def advance(self, size: int) -> tuple[Tensor, Tensor, Tensor]:
        """Draw one batch, and return its samples, losses and components' `log q / p`."""
        proposal = self.proposal
        samples = proposal._draw(size, sobol=self.sobol)
        log_tilts = proposal._log_tilts(samples)
        log_ratio = mixture_log_ratio(log_tilts, proposal._shares[0])
        losses, log_ratio = self.evaluate(samples, log_ratio)
        # Each scrambling is a run of its own, since only their spread gives a valid interval.
        run = self.empty if self.sobol or not self.runs else self.runs.pop()
        self.runs.append(run.updated(losses, log_ratio).settled())

        level = self.runs[-1].value_at_risk()
        high = losses > level
        terms, parts = tail_terms(losses[high], level, self.psi), proposal._shares[1:]
        own = torch.stack([mixture_log_ratio(log_tilts[:, high], part) for part in parts])
        terms, own, log_ratio = map(to_float64, (terms, own, log_ratio[high]))
        first, tilted = terms * log_ratio.exp(), terms**2 * (log_ratio + own).exp()
        self.sums += torch.stack([first, first * terms, tilted]).sum(-1).cpu()
        self.count += size
        return samples, losses, log_tilts.T

    def variance_ratios(self) -> tuple[float, float]:
        mean, plain, tilted = self.sums / self.count
        var, cvar = ((plain - mean**2) / (tilted - mean**2)).nan_to_num(1, math.inf).tolist()
        return var, cvar

    def read(self, confidence: float, pilot: Pilot | None, remedy: str) -> Reading:
        summary = TailSummary.pooled(self.runs)
        reading = summary.read(confidence)
        if self.sobol:
            means = [run.bound_at(reading.value_at_risk, confidence)[0] for run in self.runs]
            error = statistics.stdev(means) / math.sqrt(len(means))
            margin = student_quantile(confidence, len(means) - 1) * error
            reading = reading._replace(interval=(reading.cvar - margin, reading.cvar + margin))
        plain = self.proposal._name() == "plain"
        fewest = FEWEST_TAIL_SAMPLES if plain else _FEWEST_TILTED_SAMPLES
        # A proposal that misses a region looks fine by its own samples, but not by the pilot's.
        if pilot is not None and pilot.arrived and (beyond := pilot.beyond()) is not None:
            expected = self.count * beyond.effective_share(self.proposal)
            if expected < FEWEST_TAIL_SAMPLES:
                reading = reading._replace(tail_samples=min(expected, reading.tail_samples))
        mixed = pilot is not None and pilot.mixes and not plain
        overflows = self.evaluate.overflows(reading, self.psi)
        return summary.judged(reading, remedy, fewest=fewest, mixed=mixed, overflows=overflows)


def _batch_sizes(
    count: int, family: Family, sobol: bool, pilot: Pilot | None
) -> tuple[list[int], int]:
    """The sizes of phase two's batches, and how many of them a pilot learns from."""
    elements = _MOST_BATCH_ELEMENTS * (1 if family.device.type == "cpu" else 16)
    most = min(max(elements // family.sample_shape.numel(), 1), _MOST_BATCH_SAMPLES)

    def even(total: int, fewest: int = 0) -> list[int]:
        batches = max(-(-total // most), fewest)
        return [(total + index) // batches for index in range(batches)]

    early = min(int(count * _ADAPTING_SHARE), _ADAPTING_STAGES * pilot.size) if pilot else 0
    if sobol:
        sizes = even(count, _BATCHES)
        return sizes, -(-early // sizes[-1])
    return even(early) + even(count - early), len(even(early))


def _remedy(family: Family, sampling: str) -> str:
    if sampling != "auto":
        return (
            'Use sampling="auto", which can fit several regions and heavy tails, or more samples.'
        )
    if "plain" in family.name:
        return "A variable has no tilt: add one with register_esscher, or raise num_samples."
    return (
        "Raise num_samples, pass in all of the loss's randomness through distribution, and replace "
        "any flat stretch of the loss by one that rises towards the tail."
    )


def estimate_tail_risk(
    loss_fn: Callable[[Any], Tensor],
    distribution: Variables,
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

    A pilot of a tenth to a third of the budget moves the level out to `tail`, and explores for
    separate regions of high loss. The rest is drawn from a mixture of tilts fitted to what it
    found. If too few samples carry the tail, the interval is unbounded, with a
    `FewTailSamplesWarning`. A tail too heavy for the interval gives a `HeavyTailWarning`.

    Args:
        loss_fn: Maps `[n, *sample shape]` to `[n]` losses.
        distribution: Any batch dimensions count as independent coordinates of one sample. A list,
            tuple or dict gives independent variables, and `loss_fn` gets a tuple or dict of them.
        tail: The probability mass of the bad tail.
        num_samples: Every evaluation of `loss_fn`, the pilot's too. At least 100.
        sampling: "auto" mixes a tilt for each region with wide components. A family's name gives
            the paper's method: one tilt for the VaR and one for the CVaR, each of least variance.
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
    variables = list_variables(distribution)
    tail = check_tail(tail)
    remaining = check_count("num_samples", num_samples, at_least=100)
    check_choice("sampling", sampling, _SAMPLINGS)
    check_number("confidence", confidence, above=0, below=1)
    seed = resolve_seed(seed)
    with seeded_globally(seed, torch.device("cpu")):
        device = variables[0].sample().device

    with (
        torch.no_grad(),
        seeded_globally(seed, device),
        tqdm(total=num_samples, unit="sample", unit_scale=True, disable=not progress) as bar,
    ):
        family = make_family(distribution, sampling, blocks, tail)
        size = max(num_samples // _BATCHES, _FEWEST_IN_A_CALL)
        evaluate = _Evaluator(partial(_call, loss_fn, family, bar), size, tail)
        proposal, pilot = Proposal._untilted(family), None
        proposal._draw(1, sobol=sobol)  # Refuses Sobol points before any work.
        if family.features:
            pilot = Pilot(family, tail, psi, num_samples, mixes=sampling == "auto")
            proposal = pilot.run(evaluate)
            remaining -= pilot.count

        phase = _PhaseTwo(evaluate, proposal, tail, psi, sobol)
        sizes, adapting = _batch_sizes(remaining, family, sobol, pilot if adaptive else None)
        if pilot is not None and adapting:
            batches = [phase.advance(size) for size in sizes[:adapting]]
            samples, losses, log_tilts = map(torch.cat, zip(*batches, strict=True))
            pilot.absorb(proposal, samples, losses, log_tilts.T)
            phase.proposal = pilot.proposal()
        for size in sizes[adapting:]:
            phase.advance(size)
        reading = phase.read(confidence, pilot, _remedy(family, sampling))

    return TailRisk(
        value_at_risk=reading.value_at_risk,
        cvar=reading.cvar,
        cvar_interval=reading.interval,
        sampling=phase.proposal._name(),
        proposal=phase.proposal,
        variance_ratios=phase.variance_ratios(),
        tail_samples=reading.tail_samples,
    )
