"""Our PPO beside Stable-Baselines3's, at equal steps: `stable_baselines [ours]`.

Both take their defaults. Theirs also gets eight environments and `VecNormalize`, which make it
faster and better. Policies are judged by sampling, as they were trained, and theirs greedily too.
Our time includes the episodes that choose among snapshots, which our steps do not.
"""

import itertools
import logging
import sys
import time

import gymnasium
import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

import torchrisk.functional as RF
from tests.problems import fit
from torchrisk import CVaRLoss, MeanLoss
from torchrisk.envs import GymnasiumEnv
from torchrisk.rollout import rollout
from torchrisk.training import PPO

TASKS, SEEDS = ("LunarLander-v3", "Hopper-v5"), (800, 801, 802)
STEPS, TAIL, EPISODES = 18 * 8 * 2048, 0.2, 96


def report(task, name, returns, speed):
    returns = torch.as_tensor(np.asarray(returns))
    error = returns.std() / len(returns) ** 0.5
    summary = (
        f"mean {returns.mean():.0f} +- {1.96 * error:.0f}, CVaR {-RF.cvar(-returns, TAIL):.0f}"
    )
    print(f"{task} {name}: {summary}, {speed:.0f} steps a CPU second", flush=True)


def theirs(task, seed):
    env = VecNormalize(make_vec_env(lambda: gymnasium.make(task), n_envs=8, seed=seed))
    model, started = sb3.PPO("MlpPolicy", env, seed=seed, device="cpu"), time.process_time()
    model.learn(STEPS)
    speed = model.num_timesteps / (time.process_time() - started)
    env.training = False
    for name, greedy in (("Stable-Baselines3", False), ("Stable-Baselines3, greedy", True)):
        returns, _ = evaluate_policy(model, env, EPISODES, greedy, return_episode_rewards=True)
        report(task, name, returns, speed)


def ours(task, seed, risk):
    torch.manual_seed(seed)
    env = GymnasiumEnv(task)
    module = PPO(env, env.make_policy(), risk, env_steps=STEPS, seed=seed)
    started = time.process_time()
    fit(module, -1, max_epochs=-1)
    speed = module.steps_played / (time.process_time() - started)
    with torch.no_grad():
        report(task, type(risk).__name__, rollout(env, module.policy, EPISODES).returns, speed)


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    for seed, task in itertools.product(SEEDS, TASKS):
        print(f"Seed {seed}")
        if "ours" not in sys.argv:
            theirs(task, seed)
        for risk in (MeanLoss(maximize=True), CVaRLoss(TAIL, maximize=True)):
            ours(task, seed, risk)
