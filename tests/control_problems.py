"""Three small control problems that the tests and benchmarks of several trainers share."""

import math

import torch

from torchrisk.envs import Env, Transition


class Execution(Env):
    """Sell one unit with quadratic impact. The action is the share of what is left."""

    action_bounds = ([0.0], [1.0])

    def __init__(self, *, horizon=20):
        super().__init__(horizon=horizon)

    def reset(self, noise):
        return torch.tensor([1.0, 0.0], device=self.device).repeat(noise.batch_size, 1)

    def step(self, state, action, noise):
        held, time = state.unbind(1)
        last = time + 1 >= self.horizon
        sold = torch.where(last, held, held * action[:, 0].clamp(0, 1))
        reward = (held - sold) * noise.normal() - 20 * sold**2
        return Transition(torch.stack([held - sold, time + 1], 1), reward, last)


class Battery(Env):
    """Trade power by the hour. Outages draw on the battery, and unserved load is the cost."""

    action_bounds = ([-1.0], [1.0])

    def __init__(self, *, horizon=24):
        super().__init__(horizon=horizon)

    def reset(self, noise):
        return torch.tensor([0.5, 0, 0, 0], device=self.device).repeat(noise.batch_size, 1)

    def step(self, state, action, noise):
        charge, shock, outage, hour = state.unbind(1)
        price = 30 + 20 * torch.sin(2 * math.pi * (hour - 3) / 12) + shock
        charged = (charge + 0.3 * action[:, 0].clamp(-1, 1) * (1 - outage)).clamp(0, 1)
        bought, served = charged - charge, torch.minimum(charged, 0.15 * outage)
        later = (noise.uniform() < torch.where(outage > 0, 0.7, 0.02)).float()
        state = torch.stack(
            [charged - served, 0.8 * shock + 6 * noise.normal(), later, hour + 1], 1
        )
        reward = -price * bought - 2 * bought.abs()
        return Transition(state, reward, hour + 1 >= self.horizon, cost=0.15 * outage - served)


class LostSales(Env):
    """Order `lead_time` days ahead of Poisson(5) demand. Holding costs 1, a lost sale 9."""

    action_bounds = ([0.0], [20.0])

    def __init__(self, *, horizon=30, lead_time=3):
        super().__init__(horizon=horizon)
        self.lead_time = lead_time
        cumulative = torch.distributions.Poisson(5.0).log_prob(torch.arange(30.0)).exp().cumsum(0)
        self.register_buffer("cumulative", cumulative)

    def reset(self, noise):
        # In stock, then on the way.
        return torch.full((noise.batch_size, self.lead_time), 5.0, device=self.device)

    def step(self, state, action, noise):
        demand = (self.cumulative < noise.uniform()[:, None]).sum(1)
        left = (state[:, 0] - demand).relu()
        cost = left + 9 * (demand - state[:, 0]).relu()
        coming = torch.cat([state[:, 1:], action.clamp(0, 20)], 1)
        state = torch.cat([coming[:, :1] + left[:, None], coming[:, 1:]], 1)
        return Transition(state, -cost, torch.zeros_like(cost, dtype=torch.bool))
