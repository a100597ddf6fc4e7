"""What `GymnasiumEnv.step` and `restart` add to the simulator's own time, as PPO calls them."""

import statistics
import time

import gymnasium as gym
import numpy as np
import torch

from torchrisk.envs import GymnasiumEnv, Noise

NAME, STEPS, ROUNDS = "CartPole-v1", 100, 5


def adapted(env, actions):
    noise = Noise(actions.shape[1], seed=0)
    state, actions = env.reset(noise), torch.from_numpy(actions)
    start = time.process_time()
    for action in actions:
        move = env.step(state, action, noise)
        state, _ = env.restart(move.state, move.terminated | move.truncated, noise)
    return time.process_time() - start


def bare(vector, actions):
    vector.reset(seed=0)
    start = time.process_time()
    for action in actions:
        vector.step(action)
    return time.process_time() - start


def main():
    print("simulator, slots: microseconds a step, bare and adapted")
    for kind, slots in (("pool", 8), ("pool", 64), ("sync", 8), ("sync", 64), ("native", 4096)):
        mode = "vector_entry_point" if kind == "native" else "sync"
        vector = gym.make_vec(NAME, slots, mode)
        env = GymnasiumEnv(NAME if kind == "pool" else vector)
        actions = np.random.default_rng(0).integers(2, size=(STEPS, slots))
        pairs = [(bare(vector, actions), adapted(env, actions)) for _ in range(ROUNDS)]
        times = [statistics.median(each) / actions.size * 1e6 for each in zip(*pairs, strict=True)]
        print(f"{kind}, {slots}: {times[0]:.2f}, {times[1]:.2f}")


if __name__ == "__main__":
    main()
