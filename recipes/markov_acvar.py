"""How a Markov chain behaves in a long bad stretch, simulated and exact: Patel and Borkar."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import torch

from torchrisk.estimators import asymptotic_cvar
from torchrisk.experiment import Results, Run


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        states: The size of each chain.
        tail: The threshold is the reward that one step exceeds with this probability.
        walkers: Copies of the chain that the simulation runs at once.
    """

    states: tuple[int, ...] = (40, 75, 150)
    tail: float = 0.1
    walkers: int = 2048


QUICK = {"states": [20], "walkers": 512}


def solve(size: int, config: Config, seed: int) -> dict[str, Any]:
    torch.manual_seed(seed)
    odds = torch.rand(size, size, dtype=torch.float64) + 0.5
    chain, rewards = odds / odds.sum(1, keepdim=True), torch.linspace(0, 4, size)
    # As a function, the rewards are unknown until the warm start has seen them.
    simulated = asymptotic_cvar(
        chain, rewards.__getitem__, tail=config.tail, method="simulate", walkers=config.walkers
    )
    exact = asymptotic_cvar(chain, rewards, threshold=simulated.threshold)
    plain = asymptotic_cvar(chain, rewards, tail=1.0)
    return {"simulated": asdict(simulated), "exact": asdict(exact), "plain": plain.occupancy}


def main(config: Config, run: Run) -> Results:
    if not config.states or min(config.states) < 2:
        raise ValueError(f"states must be sizes of at least 2, got {config.states}")
    count = len(config.states)
    title = f"Chains whose long-run reward is as high as the top {config.tail:.0%} of single steps"
    panels = run.panels(title, count, rows=2)
    results = {}
    for size, trace, visits in zip(config.states, panels[:count], panels[count:], strict=True):
        found = run.once(f"{size}_states", partial(solve, size, config, run.seed(size)))
        simulated, exact = found["simulated"], found["exact"]
        results[f"{size}_states"] = {
            "threshold": exact["threshold"],
            "value": simulated["value"],
            "tilt": simulated["tilt"],
            "exact_tilt": exact["tilt"],
            "rate": simulated["rate"],
            "exact_rate": exact["rate"],
            "kernel_error": (simulated["kernel"] - exact["kernel"]).abs().sum(1).max() / 2,
        }
        trace.plot(simulated["trace"], label="simulated")
        trace.axhline(exact["tilt"], c="k", ls="--", label="exact")
        trace.set(title=f"{size} states", xlabel="step", ylabel="tilt")
        visits.bar(range(size), simulated["occupancy"], 1, label="simulated")
        visits.plot(exact["occupancy"], "k--", label="exact")
        visits.plot(found["plain"], "C1", label="without the tilt")
        visits.set(xlabel="state, in order of reward", ylabel="share of visits")
    panels[0].legend()
    panels[count].legend()
    return results
