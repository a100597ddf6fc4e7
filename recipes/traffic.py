"""Traffic signals tuned to how road users feel their delays: section VI of Jie et al."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from torchrisk import MeanLoss
from torchrisk.envs import TrafficGrid
from torchrisk.experiment import Results, Run
from torchrisk.functional import CPTPreferences
from torchrisk.optim import MPS, SPSA, NewtonSPSA
from torchrisk.policies import Policy
from torchrisk.rollout import Episodes, rollout
from torchrisk.training import PolicySearch

BOUNDS = (0.1, 10.0)
OPTIMIZERS: dict[str, Any] = {
    # The paper's schedules: steps of gain / (n + 50), and perturbations of 1.9 / n ** 0.101.
    "spsa": partial(SPSA, lr_offset=50, lr_decay=1, perturbation=1.9, bounds=BOUNDS),
    "newton": partial(NewtonSPSA, perturbation=0.5, diagonal=True, bounds=BOUNDS),
    "mps": partial(MPS, std=2.0, population=24, max_population=24, diagonal=True, bounds=BOUNDS),
}
CRITERIA = {
    "avg": CPTPreferences.mean(),
    "eut": CPTPreferences.expected_utility(),
    "cpt": CPTPreferences(),
}


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        optimizer: Which of the three searches for the policy.
        gain: Multiplies SPSA's steps. The paper's 1 suits its own CPT values, which are about 25
            times this simulator's.
        steps: Iterations for each criterion.
        run_length: Simulation steps in a training run.
        test_runs: Fresh runs for the results, and as many again for the reference delays.
        test_length: Simulation steps in each of those.
    """

    optimizer: Literal["spsa", "newton", "mps"] = "spsa"
    gain: float = 25.0
    steps: int = 200
    run_length: int = 500
    test_runs: int = 100
    test_length: int = 1000


QUICK = {"steps": 3, "run_length": 40, "test_runs": 8, "test_length": 100}


def delay_counts(env: TrafficGrid, runs: Episodes) -> Tensor:
    assert runs.info is not None
    return env.delay_counts(runs.info, runs.final_state)


def mean_delay(counts: Tensor) -> Tensor:
    return (counts * torch.arange(counts.shape[-1])).sum(-1) / counts.sum(-1).clamp(min=1)


class SignalSearch(PolicySearch):
    """Scores each candidate by its road users' delays, path by path, instead of its return."""

    env: TrafficGrid

    def __init__(
        self, env: TrafficGrid, reference: Tensor, preferences: CPTPreferences, **options: Any
    ) -> None:
        super().__init__(env, env.boltzmann_policy(), MeanLoss(), **options)
        self.reference, self.preferences = reference, preferences

    def objective(self, batch: Episodes, candidates: int) -> Tensor:
        counts = delay_counts(self.env, batch).unflatten(0, (candidates, -1)).sum(1)
        return -self.env.cpt_value(counts, self.reference.to(self.device), self.preferences)


def main(config: Config, run: Run) -> Results:
    env, test_env = TrafficGrid(horizon=config.run_length), TrafficGrid(horizon=config.test_length)

    @torch.no_grad()
    def test(policy: Policy, purpose: str) -> Tensor:
        runs = rollout(test_env, policy, config.test_runs, seed=run.seed(purpose))
        return delay_counts(test_env, runs)

    policies = {"pre_timed": env.pre_timed_policy()}
    reference = mean_delay(test(policies["pre_timed"], "reference").sum(0))
    optimizer = OPTIMIZERS[config.optimizer]
    if config.optimizer == "spsa":
        optimizer = partial(optimizer, lr=config.gain / 51)
    for name, preferences in CRITERIA.items():
        module = SignalSearch(
            env,
            reference,
            preferences,
            optimizer=optimizer,
            episodes=1,
            validation_episodes=0,
            seed=run.seed("search"),
        )
        run.fit(name, module, config.steps)
        policies[name] = module.policy

    counts = {name: test(policy, "test") for name, policy in policies.items()}
    values = {name: test_env.cpt_value(each, reference) for name, each in counts.items()}
    bins = torch.cat(list(values.values())).histogram(50).bin_edges
    title = "CPT value of the delay saved against pre-timed signals. Larger is better"
    for axes, (name, value) in zip(run.panels(title, 2, rows=2), values.items(), strict=True):
        axes.hist(value, bins)
        axes.set(title=f"{name}: mean {value.mean():.2f}", xlabel="CPT value", ylabel="test runs")
    return {
        name: {
            "cpt_value": float(values[name].mean()),
            "mean_delay": float(mean_delay(each.sum((0, 1)))),
        }
        for name, each in counts.items()
    }
