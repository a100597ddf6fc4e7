"""Pathwise training with its defaults, against exact answers and against PPO.

    python -m tests.benchmarks.pathwise [ROW ...] [--seeds 201 202 203]

Each figure is from fresh episodes, and takes up to a CPU minute. All rows take about half an hour.
"""

import argparse
import time
from functools import cache, partial

import torch

import torchrisk.functional as RF
from tests.control_problems import Execution, LostSales
from tests.problems import fit
from tests.solved_problems import Fund, Newsvendor, Savings, crane, thermostat
from torchrisk import EntropicRiskLoss, MeanLoss
from torchrisk.rollout import evaluate, rollout
from torchrisk.training import CVaRConstrained, CVaRPathwise, CVaRPPO, Pathwise

# By value iteration, at lead times 1 to 4.
COST_A_DAY = {1: 5.438, 2: 6.094, 3: 6.531, 4: 6.836}


def train(kind, env, seed, **options):
    torch.manual_seed(seed)
    module = kind(env, env.make_policy(), validation_episodes=0, seed=seed, **options)
    started = time.process_time()
    fit(module, -1, max_epochs=-1)
    return module.policy, time.process_time() - started


def judge(env, policy, seed, tail=1.0, episodes=100_000, **options):
    return evaluate(env, policy, tail=tail, episodes=episodes, seed=seed, quiet=True, **options)


def gap(value, optimum, seconds):
    share = (optimum - value) / abs(optimum)
    return f"{value:.5g} of {optimum:.5g}, gap {share:+.2%}, {seconds:.0f} s"


def lead_time(days, seed):
    """Days 10 to 34 of 40 are past the start, and too early for the end to matter."""
    env = LostSales(horizon=40, lead_time=days)
    policy, seconds = train(Pathwise, env, seed, risk=MeanLoss(maximize=True))
    with torch.no_grad():
        so_far = rollout(env, policy, 20_000, seed=seed, record=True).trajectories.returns_so_far
    return gap(float((so_far[:, 35] - so_far[:, 10]).mean()) / 25, -COST_A_DAY[days], seconds)


def beside_ppo(env, tail, seed):
    """PPO gets more steps until it has had about as much CPU time."""
    policy, seconds = train(CVaRPathwise, env, seed, tail=tail)
    steps = 1_000_000
    while True:
        ppo, ppo_seconds = train(CVaRPPO, env, seed, tail=tail, env_steps=steps)
        if ppo_seconds > 0.9 * seconds:
            break
        steps = int(1.2 * steps * seconds / ppo_seconds)
    report = judge(env, policy, seed, tail, 200_000, baseline=ppo, greedy=True)
    return (
        f"CVaR {report.cvar.value:.5g} ({report.cvar.low:.5g} to {report.cvar.high:.5g}), "
        f"{seconds:.0f} s; PPO {report.baseline_cvar.value:.5g}, {steps:,} steps, "
        f"{ppo_seconds:.0f} s; gain {report.gain}"
    )


def of_the_mean(env, seed):
    policy, seconds = train(Pathwise, env, seed, risk=MeanLoss(maximize=True))
    return gap(judge(env, policy, seed).mean.value, env.optimum(), seconds)


def entropic(seed, aversion=60.0):
    env, risk = thermostat(), EntropicRiskLoss(aversion, maximize=True)
    policy, seconds = train(Pathwise, env, seed, risk=risk)
    return gap(-float(risk(judge(env, policy, seed).returns)), env.optimum(aversion), seconds)


def newsvendor(seed, tail=0.3):
    env = Newsvendor()
    policy, seconds = train(CVaRPathwise, env, seed, tail=tail)
    return gap(judge(env, policy, seed, tail, 2_000_000).cvar.value, env.optimum(tail), seconds)


def limited(env, limit, seed, tail=0.1):
    policy, seconds = train(CVaRConstrained, env, seed, tail=tail, limit=limit, method="pathwise")
    report = judge(env, policy, seed, tail, 2_000_000)
    used = f"; {report.cost_cvar.value / limit:.2%} of the limit"
    return gap(report.mean.value, env.optimum(tail, limit), seconds) + used


@cache
def for_one_tail(tail):
    return train(CVaRPathwise, LostSales(), 100, tail=tail)


def every_tail(seed):
    env = LostSales()
    policy, seconds = train(CVaRPathwise, env, seed, tail=(1, 0.2, 0.05, 0.02))
    lines = [f"{seconds:.0f} s"]
    for tail in (1, 0.2, 0.1, 0.05, 0.02):
        alone, seconds = for_one_tail(tail)
        report = judge(env, policy.for_tail(tail), seed, tail, 50_000, baseline=alone)
        lines.append(
            f"tail {tail}: {gap(report.cvar.value, report.baseline_cvar.value, seconds)}; "
            f"mean {report.mean.value:.1f}, CVaR at 0.02 {-RF.cvar(-report.returns, 0.02):.1f}"
        )
    return "\n  ".join(lines)


ROWS = {
    **{f"lead-{days}": partial(lead_time, days) for days in COST_A_DAY},
    "lost-sales": partial(beside_ppo, LostSales(), 0.05),
    "execution": partial(beside_ppo, Execution(), 0.1),
    "crane": partial(of_the_mean, crane()),
    "savings": partial(of_the_mean, Savings(horizon=8)),
    "entropic": entropic,
    "newsvendor": newsvendor,
    "newsvendor-limit": partial(limited, Newsvendor(), 3500.0),
    "fund-limit": partial(limited, Fund(), 100_000.0),
    "every-tail": every_tail,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=", ".join(ROWS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[201, 202, 203])
    arguments = parser.parse_args()
    for seed in arguments.seeds:
        for row in arguments.rows or ROWS:
            print(f"{row}, seed {seed}: {ROWS[row](seed)}", flush=True)
