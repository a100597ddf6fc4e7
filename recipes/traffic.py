"""Traffic signals tuned to how road users feel their delays: section VI of Jie et al."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from lightning import LightningModule
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchrisk import MeanLoss
from torchrisk.envs import TrafficGrid
from torchrisk.experiment import Results, Run
from torchrisk.functional import CPTPreferences
from torchrisk.optim import MPS, SPSA, NewtonSPSA
from torchrisk.policies import Policy
from torchrisk.rollout import Episodes, rollout
from torchrisk.training import PolicySearch

BOUNDS = (0.1, 10.0)
ARRIVAL_RATES = (0.12, 0.24)
CRITERIA = {
    "avg": CPTPreferences.mean(),
    "eut": CPTPreferences.expected_utility(),
    "cpt": CPTPreferences(),
}
# Each with its default settings, and the steps that make about 3,500 evaluations.
OPTIMIZERS: dict[str, Any] = {"spsa": (SPSA, 1400), "newton": (NewtonSPSA, 1000), "mps": (MPS, 80)}
PAPERS_OPTIMIZERS: dict[str, Any] = {
    # Steps of gain / (n + 50), and perturbations of 1.9 / n ** 0.101.
    "spsa": partial(SPSA, lr_offset=50, lr_decay=1, perturbation=1.9, active_set=False),
    "newton": partial(NewtonSPSA, perturbation=0.5, diagonal=True, active_set=False),
    "mps": partial(MPS, method="paper", std=2.0, population=24, max_population=24, diagonal=True),
}


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        protocol: "converged" trains each criterion to its optimum, at two loads. "paper" takes a
            fixed number of steps of one size. None is "converged", unless `gain` is given.
        optimizer: Which of the three searches for the policy. None is MPS; for "paper", SPSA.
        gain: For "paper": multiplies SPSA's steps. None is 25, since the paper's 1 suits its own
            CPT values, which are about 25 times this simulator's.
        steps: Iterations for each criterion. None is 80 for MPS, 1,400 for SPSA and 1,000 for
            Newton SPSA; for "paper", 200.
        run_length: Simulation steps in a training run.
        test_runs: Fresh evaluations for the results, and as many again for the reference delays.
        test_length: Simulation steps in a test run. None is `run_length`; for "paper", 1,000.
        pooled_runs: For "converged": the runs whose road users make one evaluation.
        heavy_load: For "converged": multiplies the arrival rates for the `heavy_` rows.
    """

    optimizer: Literal["spsa", "newton", "mps"] | None = None
    gain: float | None = None
    steps: int | None = None
    run_length: int = 500
    test_runs: int = 100
    test_length: int | None = None
    protocol: Literal["converged", "paper"] | None = None
    pooled_runs: int = 10
    heavy_load: float = 1.5


QUICK = {"steps": 3, "run_length": 40, "test_runs": 8, "test_length": 100, "pooled_runs": 2}


def given(value: Any, default: Any) -> Any:
    return default if value is None else value


def mean_delay(counts: Tensor) -> Tensor:
    return (counts * torch.arange(counts.shape[-1])).sum(-1) / counts.sum(-1).clamp(min=1)


def stack(counts: list[Tensor]) -> Tensor:
    """`[evaluations, paths, delays]`, from counts whose longest delays differ."""
    return pad_sequence([each.T for each in counts], batch_first=True).mT


def score(env: TrafficGrid, counts: Tensor, reference: Tensor) -> dict[str, Tensor]:
    return {name: env.cpt_value(counts, reference, each) for name, each in CRITERIA.items()}


def row(values: dict[str, Tensor], counts: Tensor) -> dict[str, float]:
    return {
        "cpt_value": float(values["cpt"].mean()),
        "mean_delay": float(mean_delay(counts.sum((0, 1)))),
        "eut_value": float(values["eut"].mean()),
        "avg_value": float(values["avg"].mean()),
    }


class PooledSearch(LightningModule):
    """Scores each candidate on the pooled road users of several runs, the same for all."""

    def __init__(
        self, env: TrafficGrid, criterion: Any, runs: int, optimizer: Any, seed: int
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.env, self.policy = env, env.make_policy()
        self.criterion, self.runs, self.search, self.seed = criterion, runs, optimizer, seed

    def configure_optimizers(self) -> Any:
        return self.search(self.policy.parameters(), bounds=BOUNDS, maximize=True, seed=self.seed)

    def train_dataloader(self) -> range:
        return range(100)

    def evaluate(self, stacks: list[Tensor]) -> Tensor:
        # The optimizer seeds the global generator afresh for each step.
        seed, candidate, counts = int(torch.randint(2**62, ())), self.env.make_policy(), []
        for weight in stacks[0]:
            candidate.load_state_dict({"weight": weight})
            counts.append(self.env.simulate(candidate, self.runs, seed=seed))
        return self.criterion(stack(counts).to(self.device))

    def training_step(self, *args: Any) -> Tensor:
        optimizer: Any = self.optimizers()
        value = optimizer.step(batched=self.evaluate)
        self.log("train/value", value, prog_bar=True, batch_size=1)
        return value


def compare(config: Config, run: Run, prefix: str, load: float, panels: list[Any]) -> Results:
    """Train for each criterion at one load, and test every policy under all three."""
    rates = (load * ARRIVAL_RATES[0], load * ARRIVAL_RATES[1])
    env = TrafficGrid(horizon=config.run_length, arrival_rates=rates)
    test_env = TrafficGrid(horizon=given(config.test_length, env.horizon), arrival_rates=rates)

    def test(policy: Policy, purpose: str) -> Tensor:
        seeds = (run.seed(prefix, purpose, each) for each in range(config.test_runs))
        return stack([test_env.simulate(policy, config.pooled_runs, seed=each) for each in seeds])

    policies = {"pre_timed": env.pre_timed_policy()}
    reference = mean_delay(test(policies["pre_timed"], "reference").sum(0))
    optimizer, steps = OPTIMIZERS[given(config.optimizer, "mps")]
    curves, weights, gaps = panels
    for name, preferences in CRITERIA.items():
        criterion = partial(env.cpt_value, reference=reference, preferences=preferences)
        seed = run.seed(prefix, "search")
        module = PooledSearch(env, criterion, config.pooled_runs, optimizer, seed)
        history = run.fit(prefix + name, module, given(config.steps, steps))
        policies[name] = module.policy
        curves.plot(*history["train/value"], lw=1, label=name)
        weights.plot(next(module.parameters()).detach(), "o", ms=3 + 2 * (4 - len(policies)))

    counts = {name: test(policy, "test") for name, policy in policies.items()}
    values = {name: score(test_env, each, reference) for name, each in counts.items()}
    for offset, name in enumerate(CRITERIA):
        lead = torch.stack([values[name][each] - values[each][each] for each in CRITERIA])
        error = 1.96 * lead.std(1) / config.test_runs**0.5
        gaps.errorbar(torch.arange(3) + (offset - 1) / 6, lead.mean(1), error, fmt="o")
    curves.set(title=f"{load:g}x load: training", xlabel="step", ylabel="own criterion")
    curves.legend(title="trained for")
    weights.set(title="Learnt weights", xlabel="lane", ylim=(0, 1.05 * BOUNDS[1]))
    gaps.set(title="Test value, less that of the\ncriterion's own policy (95%)", xlabel="criterion")
    gaps.set_xticks(range(3), CRITERIA)
    return {prefix + name: row(values[name], counts[name]) for name in policies}


def delay_counts(env: TrafficGrid, runs: Episodes) -> Tensor:
    assert runs.info is not None
    return env.delay_counts(runs.info, runs.final_state)


class SignalSearch(PolicySearch):
    """Scores each candidate by its road users' delays, path by path, instead of its return."""

    env: TrafficGrid

    def __init__(
        self, env: TrafficGrid, reference: Tensor, preferences: CPTPreferences, **options: Any
    ) -> None:
        super().__init__(env, env.make_policy(), MeanLoss(), **options)
        self.reference, self.preferences = reference, preferences

    def objective(self, batch: Episodes, candidates: int) -> Tensor:
        counts = delay_counts(self.env, batch).unflatten(0, (candidates, -1)).sum(1)
        return -self.env.cpt_value(counts, self.reference.to(self.device), self.preferences)


def follow_the_paper(config: Config, run: Run) -> Results:
    env = TrafficGrid(horizon=config.run_length)
    test_env = TrafficGrid(horizon=given(config.test_length, 1000))

    @torch.no_grad()
    def test(policy: Policy, purpose: str) -> Tensor:
        runs = rollout(test_env, policy, config.test_runs, seed=run.seed(purpose))
        return delay_counts(test_env, runs)

    policies = {"pre_timed": env.pre_timed_policy()}
    reference = mean_delay(test(policies["pre_timed"], "reference").sum(0))
    kind = given(config.optimizer, "spsa")
    gain = {"lr": given(config.gain, 25) / 51} if kind == "spsa" else {}
    for name, preferences in CRITERIA.items():
        module = SignalSearch(
            env,
            reference,
            preferences,
            optimizer=partial(PAPERS_OPTIMIZERS[kind], bounds=BOUNDS, **gain),
            episodes=1,
            validation_episodes=0,
            seed=run.seed("search"),
        )
        run.fit(name, module, given(config.steps, 200))
        policies[name] = module.policy

    counts = {name: test(policy, "test") for name, policy in policies.items()}
    values = {name: score(test_env, each, reference) for name, each in counts.items()}
    bins = torch.cat([each["cpt"] for each in values.values()]).histogram(50).bin_edges
    title = "CPT value of the delay saved against pre-timed signals. Larger is better"
    for axes, name in zip(run.panels(title, 2, rows=2), values, strict=True):
        value = values[name]["cpt"]
        axes.hist(value, bins)
        axes.set(title=f"{name}: mean {value.mean():.2f}", xlabel="CPT value", ylabel="test runs")
    return {name: row(values[name], counts[name]) for name in policies}


def main(config: Config, run: Run) -> Results:
    if given(config.protocol, "converged" if config.gain is None else "paper") == "paper":
        return follow_the_paper(config, run)
    if config.gain is not None:
        raise ValueError(f"gain needs protocol 'paper', got {config.protocol!r}")
    if config.test_runs < 2:
        raise ValueError(f"test_runs must be at least 2, got {config.test_runs}")
    if config.pooled_runs < 1:
        raise ValueError(f"pooled_runs must be at least 1, got {config.pooled_runs}")
    if not 0 < config.heavy_load <= (most := 1 / max(ARRIVAL_RATES)):
        raise ValueError(f"heavy_load must be in (0, {most:.3g}], got {config.heavy_load}")
    title = "Signals trained for three criteria of the delay saved against pre-timed ones"
    panels = run.panels(title, 3, rows=2)
    usual = compare(config, run, "", 1.0, panels[:3])
    return {**usual, **compare(config, run, "heavy_", config.heavy_load, panels[3:])}
