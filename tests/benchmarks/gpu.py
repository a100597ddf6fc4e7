"""For `make check-gpu`: the real-device tests, and the times of losses and PPO, on this GPU."""

import subprocess
import sys
import time

import torch

from tests.benchmarks import losses
from tests.rollout.cart_pole import CartPole
from tests.strict_device import quiet_trainer
from torchrisk.training import CVaRPPO

STEPS = 200_000


def ppo_seconds(device, steps):
    torch.manual_seed(0)
    env = CartPole(horizon=200)
    env.num_actions = 2
    module = CVaRPPO(env, env.make_policy(), tail=0.1, env_steps=steps, seed=0)
    start = time.perf_counter()
    quiet_trainer(device).fit(module)
    getattr(torch, device).synchronize()
    return time.perf_counter() - start


def print_times(device, steps=STEPS):
    for name, (ours, other) in losses.measure(device).items():
        print(f"| {name} | {1000 * ours:.3g} ms | {1000 * other:.3g} ms with `topk` |", flush=True)
    ppo_seconds(device, steps // 20)  # The first run loads the kernels.
    here, cpu = ppo_seconds(device, steps), ppo_seconds("cpu", steps)
    print(f"| `CVaRPPO`, {steps:,} cart-pole steps | {here:.3g} s | {cpu:.3g} s on the CPU |")


def main():
    device = next((name for name in ("cuda", "mps") if getattr(torch, name).is_available()), None)
    if device is None:
        print("torch sees no GPU here, so there is nothing to check.")
        return 0
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-m", "real_device"]
    tests = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if tests.returncode:
        print(tests.stdout)
    print(f"| Check | On {device}, with torch {torch.__version__} | Compared with |\n|---|---|---|")
    print(f"| Tests | {tests.stdout.splitlines()[-1]} | |", flush=True)
    print_times(device)
    return tests.returncode


if __name__ == "__main__":
    sys.exit(main())
