"""One task in the forms that simulators come in, and a collector that keeps their slots in play."""

from typing import ClassVar

import gymnasium as gym
import numpy as np
import torch

from torchrisk.envs import Noise


class Countdown(gym.Env):
    """Lasts 1 to 4 steps. Each pays the action, and costs 1, or 10 if it is the last."""

    observation_space, action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(2, start=1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = int(self.np_random.integers(1, 5))
        return self.left, {"cost": 1000}

    def step(self, action):
        self.left -= 1
        return self.left, float(action), self.left == 0, False, {"cost": 1 if self.left else 10}


class IsaacLike(gym.Env):
    """`Countdown` in tensors, by Isaac Lab's conventions.

    It is batched but no `VectorEnv`, takes one seed, resets slots within `step`, gives groups of
    observations, and writes into the same buffers and `info` each time.
    """

    max_episode_length = 4
    single_action_space = Countdown.action_space
    single_observation_space = gym.spaces.Dict(
        policy=gym.spaces.Box(0, 4, (1,)), critic=gym.spaces.Box(0, 1, (7,))
    )

    def __init__(self, num_envs, device="cpu"):
        self.num_envs, self.steps, self.generator = num_envs, 0, torch.Generator(device)
        self.left, self.reward, self.cost = torch.zeros(3, num_envs, device=device)
        self.ended = torch.zeros(num_envs, dtype=torch.bool, device=device)
        self.secret, self.extras = self.left.new_zeros(num_envs, 7), {"cost": self.cost, "log": {}}

    def observe(self):
        return {"policy": self.left.unsqueeze(1), "critic": self.secret}

    def renew(self, slots):
        lengths = torch.randint(
            1, 5, (self.num_envs,), generator=self.generator, device=self.left.device
        )
        self.left.copy_(torch.where(slots, lengths, self.left))

    def reset(self, *, seed=None, options=None):
        if seed is not None:
            self.generator.manual_seed(seed)
        self.renew(torch.ones_like(self.ended))
        return self.observe(), self.extras

    def advance(self, action):
        assert (action.device, action.shape) == (self.left.device, (self.num_envs,))
        self.steps += 1
        self.left -= 1
        self.reward.copy_(action)
        self.ended.copy_(self.left == 0)
        self.cost.copy_(1 + 9 * self.ended)

    def step(self, action):
        self.advance(action)
        self.renew(self.ended)
        return self.observe(), self.reward, self.ended, torch.zeros_like(self.ended), self.extras


class ManiSkillLike(IsaacLike):
    """The step's own observation and `info` go under `final_` keys, for every slot."""

    single_observation_space = gym.spaces.Dict(
        agent=gym.spaces.Dict(left=gym.spaces.Box(0, 4, ())), mode=gym.spaces.Discrete(2, start=5)
    )

    def observe(self):
        return {"mode": torch.full_like(self.left, 6), "agent": {"left": self.left.clone()}}

    def step(self, action):
        self.advance(action)
        info = {"final_observation": self.observe(), "final_info": {"cost": self.cost}}
        info["cost"] = self.cost.masked_fill(self.ended, 1000)
        self.renew(self.ended)
        return self.observe(), self.reward, self.ended, torch.zeros_like(self.ended), info


class NextStep(IsaacLike):
    """Gymnasium's default: the step after an episode's end is its reset."""

    metadata: ClassVar = {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP}

    def step(self, action):
        due = self.left == 0
        self.advance(action)
        self.renew(due)
        return self.observe(), self.reward, self.ended, torch.zeros_like(self.ended), self.extras


def keep_in_play(env, slots, steps):
    """Play as PPO does. Every step's fields are `[steps, slots]`, and `left` is observed."""
    noise = Noise(slots, seed=0, device=env.device)
    state, rows = env.reset(noise), []
    age = torch.zeros(slots, dtype=torch.long, device=env.device)
    waiting = age > 0
    for _ in range(steps):
        action = noise.integers(2)
        move = env.step(state, action, noise)
        ended = move.terminated | move.truncated | (age + 1 == env.horizon)
        seen = [env.observe(each).reshape(slots, -1)[:, 0] for each in (state, move.state)]
        rows.append((~waiting, age, *seen, action, move.reward, move.cost, move.terminated))
        over = waiting | ended
        state, started = env.restart(move.state, over, noise)
        waiting = over & ~(over if started is None else started)
        age = (age + 1).masked_fill(over, 0)
    names = "valid", "age", "left", "after", "action", "reward", "cost", "terminated"
    return dict(zip(names, map(torch.stack, zip(*rows, strict=True)), strict=True))


def assert_countdowns(played, *, final_known=True):
    """Every step that counts is a true one, and episodes are whole and start as they should."""
    steps = {name: column.cpu().numpy() for name, column in played.items()}
    valid, left, last = steps["valid"], steps["left"], steps["terminated"]
    assert (last == (left == 1))[valid].all()
    assert (steps["after"] == left - 1)[valid & (final_known | ~last)].all()
    assert (steps["reward"] == steps["action"] + 1)[valid].all()
    assert (steps["cost"] == np.where(last, 10, 1))[valid].all()
    assert (left[1:] == left[:-1] - 1)[steps["age"][1:] > 0].all()
    firsts = left[1:][(valid & (steps["age"] == 0))[1:]]
    assert len(firsts) > 30
    assert abs(firsts.mean() - 2.5) < 4 * (1.25 / len(firsts)) ** 0.5
