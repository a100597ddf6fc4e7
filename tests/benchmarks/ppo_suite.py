"""`CVaRPPO` beside `PPO` for the mean, at equal steps: `ppo_suite [TASK ...]`.

The defaults were tuned on the tasks of `TUNING`, with seeds below 100. `battery` trains under a
limit, and checks each verdict on 50,000 episodes.
"""

import sys
from statistics import median

from scipy import stats

from tests.benchmarks.ppo_tasks import HELD_OUT, TUNING, battery_under_a_limit, score, trained

TASKS = TUNING | HELD_OUT
SEEDS = range(800, 810)


def compare(name):
    task, cvars, left = TASKS[name], {True: [], False: []}, []
    for seed in SEEDS if name == "acrobot" else SEEDS[:5]:
        for for_mean, found in cvars.items():
            module = trained(task, seed, for_mean=for_mean)
            found.append(score(module.env, module.policy, task)[1])
        left.append("never" if module.left_mean_at is None else f"{module.left_mean_at:.0%}")
    low, high = stats.ttest_rel(cvars[False], cvars[True]).confidence_interval()
    medians = f"{median(cvars[True]):.4g} | {median(cvars[False]):.4g}"
    print(f"| {name} | {task.steps:,} | {task.tail} | {medians} | {low:.3g} to {high:.3g} |")
    for label, found in zip(("mean", "CVaR"), cvars.values(), strict=True):
        print(f"  for the {label}:", *(f"{cvar:.4g}" for cvar in found))
    print("  left the mean at", *left, flush=True)


def battery():
    for seed in range(1000, 1010):
        cost, mean, verdict = battery_under_a_limit(seed)
        print(f"battery {seed}: cost's CVaR {cost:.3f}, mean {mean:.1f}, {verdict}", flush=True)


if __name__ == "__main__":
    print("| Task | Steps | Tail | For the mean | CVaRPPO | Mean gain, 95% |")
    for name in sys.argv[1:] or [*TASKS, "battery"]:
        battery() if name == "battery" else compare(name)
