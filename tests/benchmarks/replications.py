"""Over many replications: the variance saved with the pilot counted, and interval coverage."""

import torch

import torchrisk.functional as RF
from tests.estimators.test_tail_risk import EXACT, EXAMPLES, estimate

SAMPLES, RUNS = 100_000, 200


def plain(name, tail):
    loss, distribution = EXAMPLES[name][:2]
    losses = loss(distribution.sample((SAMPLES,)))
    return [RF.value_at_risk(losses, tail), RF.cvar(losses, tail)]


if __name__ == "__main__":
    torch.manual_seed(0)
    print("| Example | Tail | VaR ratio | CVaR ratio | Coverage |")
    for name in ("put", "strangles", "nig_call"):
        tail, (_, cvar) = 0.01, EXACT[name, 0.01]
        runs = [estimate(name, tail, SAMPLES, seed=1000 + index) for index in range(RUNS)]
        ours = torch.tensor([(run.value_at_risk, run.cvar) for run in runs])
        ratios = torch.tensor([plain(name, tail) for _ in range(RUNS)]).var(0) / ours.var(0)
        covered = sum(low < cvar < high for low, high in (run.cvar_interval for run in runs))
        coverage = f"{covered / RUNS:.1%}"
        print(f"| {name} | {tail} | {ratios[0]:.3g} | {ratios[1]:.3g} | {coverage} |", flush=True)
