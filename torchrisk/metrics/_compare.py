"""The difference in risk between two sets of samples."""

from torch import Tensor

from torchrisk._checks import check_number, check_type
from torchrisk._device import host_float64
from torchrisk.functional._batch import check_inputs
from torchrisk.metrics._asymptotic import doubts_of, estimate_of, warn_of
from torchrisk.metrics._estimate import Estimate
from torchrisk.metrics._influence import Sample, check_stateless, influence_of
from torchrisk.nn import RiskLoss


def compare(
    risk: RiskLoss,
    candidate: Tensor,
    baseline: Tensor,
    *,
    paired: bool = True,
    confidence: float = 0.95,
    dependent: bool = False,
) -> Estimate:
    """The gain `risk(baseline) - risk(candidate)`, with its interval. Above 0 is better.

    The candidate has been shown to be better if `low` is above 0. Two separate intervals can
    overlap even then, since they ignore what the two sets of samples have in common.

    Args:
        risk: Any loss module that keeps no state. With `maximize=True` the samples are rewards.
        candidate: Held-out samples, on any device. Every entry counts as a sample of its own, so
            first reduce related ones, such as the tokens of one text, to one number.
        baseline: Those to compare them with.
        paired: Whether entry i of both comes from the same test case, day or noise. With False
            the two sets must be independent of each other, and may differ in size.
        confidence: The chance that the interval holds the true gain.
        dependent: Whether the samples are a series in order of time.

    Examples:
        >>> import torch
        >>> from torchrisk import CVaRLoss
        >>> errors = torch.randn(5000, generator=torch.Generator().manual_seed(0)).abs()
        >>> compare(CVaRLoss(0.05), candidate=0.98 * errors, baseline=errors).low > 0
        True
    """
    check_stateless("risk", risk)
    check_number("confidence", confidence, above=0, below=1)
    check_type("paired", paired, bool)
    check_type("dependent", dependent, bool)
    for name, samples in {"candidate": candidate, "baseline": baseline}.items():
        check_inputs(name, samples)
        if not samples.numel():
            raise ValueError(f"{name} must hold at least one sample, got {list(samples.shape)}")
    if paired and candidate.shape != baseline.shape:
        raise ValueError(
            f"candidate and baseline must have one shape to be paired, got {list(candidate.shape)} "
            f"and {list(baseline.shape)}; pass paired=False for two independent sets"
        )
    sign = -1 if risk.maximize else 1
    sides = [
        influence_of(risk, Sample(sign * host_float64(x.detach().flatten())))
        for x in (baseline, candidate)
    ]
    warn_of([doubts_of(*sides, paired=paired, dependent=dependent)], "Add samples.")
    return estimate_of(*sides, confidence=confidence, paired=paired, dependent=dependent)
