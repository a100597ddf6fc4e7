"""Time and peak memory of each loss, metric and rollout, at one size and at ten times that."""

from functools import partial

import torch

from tests.benchmarks.timing import interleaved, peak_bytes
from tests.envs.test_tetris import soft_policy
from tests.metrics.test_metrics import METRICS
from tests.nn.losses import LOSSES
from torchrisk import CVaRLoss, GCVaRLoss
from torchrisk.envs import BettingGame, GymnasiumEnv, HazardGrid, Tetris, TrafficGrid
from torchrisk.metrics import CVaR, RecursiveCVaR
from torchrisk.optim import SPSA
from torchrisk.policies import MLPPolicy, TabularPolicy
from torchrisk.rollout import rollout


def loss_job(make, size):
    loss, inputs = make(), [torch.randn(size, requires_grad=True) for _ in range(2)]
    inputs = inputs if isinstance(loss, GCVaRLoss) else inputs[:1]
    return lambda: torch.autograd.grad(loss(*inputs), inputs)


def metric_job(make, size):
    batches = torch.randn(size).split(10_000)

    def job():
        metric = make()
        for batch in batches:
            metric.update(batch)
        metric.compute()

    return job


def rollout_job(env, policy, episodes):
    def job():
        batch = rollout(env, policy, episodes, seed=0)
        CVaRLoss(0.1, maximize=True)(batch.returns, batch.log_prob).backward()

    return job


def spsa_job(size):
    x = torch.randn(size)
    return partial(SPSA([x], seed=0).step, x.norm)


def long_tetris_job(moves):
    return rollout_job(Tetris(horizon=moves), soft_policy(1), 1000)


ALL_METRICS = {name: make for name, (make, _) in METRICS.items()}
ALL_METRICS["sketch"] = partial(CVaR, 0.05, relative_accuracy=0.01)
ALL_METRICS["recursive"] = partial(RecursiveCVaR, 0.05)
PAIRS = {
    "betting": (BettingGame(), MLPPolicy(7, 9), 4000),
    "grid": (HazardGrid(), TabularPolicy(24, 4), 4000),
    "tetris": (Tetris(), soft_policy(5), 200),
    "traffic": (TrafficGrid(horizon=100), TrafficGrid().boltzmann_policy(), 20),
    "gymnasium": (GymnasiumEnv("CartPole-v1"), MLPPolicy(4, 2), 100),
}
JOBS = {
    **{f"loss: {name}": (partial(loss_job, make), 10**5) for name, make in LOSSES.items()},
    **{f"metric: {name}": (partial(metric_job, make), 10**5) for name, make in ALL_METRICS.items()},
    **{f"episodes: {k}": (partial(rollout_job, *pair), n) for k, (*pair, n) in PAIRS.items()},
    "horizon: tetris": (long_tetris_job, 200),
    "parameters: spsa step": (spsa_job, 10**6),
}

if __name__ == "__main__":
    torch.manual_seed(0)
    print("| Job | Size | ms | ms at 10x | MB | MB at 10x |")
    for name, (make, size) in JOBS.items():
        jobs = make(size), make(10 * size)
        times = [f"{seconds * 1e3:.1f}" for seconds in interleaved(*jobs, seconds=0.5, at_least=3)]
        memory = [f"{peak_bytes(job) / 1e6:.0f}" for job in jobs]
        print(f"| {name} | {size:,} |", " | ".join(times + memory), "|", flush=True)
