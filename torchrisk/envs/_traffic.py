"""Signal control on a 2x2 grid of junctions, after Jie et al."""

from typing import Any

import torch
from torch import Tensor, nn

import torchrisk.functional as RF
from torchrisk._checks import check_count, check_number
from torchrisk._extras import import_extra
from torchrisk._random import Noise, make_generator, resolve_seed
from torchrisk.envs._base import Env, Transition
from torchrisk.envs._traffic_network import EDGE_NODES, LANES, PATHS, build_network
from torchrisk.policies import Policy

# A lane's row of the state: these three counters, then its queue from the front.
_LENGTH, _RED, _CLOCK, _QUEUE = range(4)
_GRADES = 6
_MAX_KERNEL_WEIGHT = 300  # The odds of two lanes must not overflow when multiplied.
_RUN_STEPS_AT_ONCE = 100_000


def _encode(time: Tensor, path: Tensor) -> Tensor:
    """A time and a path in one positive integer, so that 0 can mean nobody."""
    return time * PATHS + path + 1


def _decode(code: Tensor) -> tuple[Tensor, Tensor]:
    return (code - 1) // PATHS, (code - 1) % PATHS


class _Boltzmann(Policy):
    default_lr = 0.05
    green: Tensor

    def __init__(self, green: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(LANES, device=green.device))
        self.register_buffer("green", green.T.float(), persistent=False)

    def forward(self, observation: Tensor, return_so_far: Tensor) -> Tensor:
        return (observation[:, :LANES] * self.weight).unflatten(1, (4, 8)) @ self.green


class _PreTimed(Policy):
    cycle: Tensor

    def __init__(self, cycle: Tensor) -> None:
        super().__init__()
        self.register_buffer("cycle", cycle, persistent=False)

    def forward(self, observation: Tensor, return_so_far: Tensor) -> Tensor:
        phase = self.cycle[observation[:, LANES].long() % len(self.cycle)]
        chosen = phase[:, None, None] == torch.arange(4, device=phase.device)
        return chosen.float().log().expand(-1, 4, -1)


class TrafficGrid(Env):
    """Four junctions, eight edge nodes, 32 signalled lanes and 56 paths.

    The action is a phase for each junction, `[batch, 4]`: north-south straight and right,
    north-south left, east-west straight and right, east-west left. A green lane passes one road
    user a step, if the next lane has room. The reward is minus the delay added in that step.

    A user's delay is the number of steps spent waiting. Those still queueing at the end count with
    their wait so far, and one who finds the entry lane full waits until the end, so starving a lane
    never pays.

    The observation is each lane's grade, then the time. The grade is `(2 * queue + red) / 5`, where
    `queue` is 0, 1 or 2 for a low, medium or high queue, and `red` is 1 after a long red that
    somebody is waiting at.

    Args:
        horizon: Steps in a run.
        arrival_rates: The chance per step of an arrival at each north-south and at each east-west
            edge node. Destinations are uniform.
        capacity: The most users in a lane.
        queue_grades: The lengths from which a queue is medium and high.
        long_red: The steps from which a red is long.
    """

    _first_lane: Tensor
    _next_lane: Tensor
    _crossed: Tensor
    _green: Tensor
    _east_west: Tensor
    _rates: Tensor
    _lanes: Tensor

    def __init__(
        self,
        *,
        horizon: int = 500,
        arrival_rates: tuple[float, float] = (0.12, 0.24),
        capacity: int = 40,
        queue_grades: tuple[int, int] = (1, 4),
        long_red: int = 6,
    ) -> None:
        super().__init__(horizon=horizon)
        side, main = (
            check_number("arrival_rates", r, at_least=0, at_most=1) for r in arrival_rates
        )
        self.capacity = check_count("capacity", capacity)
        medium = check_count("queue_grades", queue_grades[0])
        self.queue_grades = (medium, check_count("queue_grades", queue_grades[1], at_least=medium))
        self.long_red = check_count("long_red", long_red)
        for name, table in build_network()._asdict().items():
            self._constant(f"_{name}", table)
        self._constant("_rates", torch.where(self._east_west, main, side))
        self._constant("_lanes", torch.arange(LANES))

    def make_policy(self, **options: Any) -> Policy:
        """The default policy, `boltzmann_policy()`, which has no options."""
        return self.boltzmann_policy(**options)

    def boltzmann_policy(self) -> Policy:
        """A policy whose logit for a phase is the sum of `weight * grade` over its green lanes.

        Its `weight` has one entry for each lane and starts at ones.
        """
        return _Boltzmann(self._green)

    def pre_timed_policy(self, durations: tuple[int, int, int, int] = (2, 1, 2, 1)) -> Policy:
        """A controller that cycles through the phases, holding each for its number of steps."""
        steps = torch.tensor([check_count("durations", duration) for duration in durations])
        return _PreTimed(torch.arange(4).repeat_interleave(steps).to(self.device))

    def reset(self, noise: Noise) -> Tensor:
        return self._lanes.new_zeros(noise.batch_size, LANES, _QUEUE + self.capacity)

    def observe(self, state: Tensor) -> Tensor:
        length = state[..., _LENGTH]
        queue = (length >= self.queue_grades[0]).long() + (length >= self.queue_grades[1])
        red = (state[..., _RED] >= self.long_red) & (length > 0)
        return torch.cat([(2 * queue + red) / 5, state[:, :1, _CLOCK]], 1)

    def step(self, state: Tensor, action: Tensor, noise: Noise) -> Transition:
        length, now, queue = state[..., _LENGTH], state[:, :1, _CLOCK], state[..., _QUEUE:]
        green = self._green[action].flatten(1)
        head = queue[..., 0]
        entered, path = _decode(head)
        target = self._next_lane[path, self._lanes]
        # The extra lane stands for the outside, which always has room.
        room = torch.nn.functional.pad(length, (0, 1)) < self.capacity
        moves = green & (head > 0) & room.gather(1, target)
        delay = now - entered - self._crossed[path, self._lanes]
        departed = _encode(delay, path) * (moves & (target == LANES))

        origins = torch.arange(EDGE_NODES, device=state.device)
        new_path = origins * (EDGE_NODES - 1) + noise.integers(EDGE_NODES - 1, EDGE_NODES)
        arrives, entry = noise.uniform(EDGE_NODES) < self._rates, self._first_lane[new_path]
        admitted = arrives & room.gather(1, entry)
        time_left, refused = self.horizon - now - 1, arrives & ~admitted

        # No phase sends two users down one road, so each lane takes at most one a step.
        joining = torch.zeros_like(room, dtype=state.dtype).scatter_add(1, target, head * moves)
        joining = joining.scatter_add(1, entry, _encode(now + 1, new_path) * admitted)[:, :LANES]
        advanced = torch.nn.functional.pad(queue[..., 1:], (0, 1))
        queue = torch.where(moves.unsqueeze(-1), advanced, queue)
        waiting = length - moves.long()
        back = waiting.clamp(max=self.capacity - 1).unsqueeze(-1)
        queue = queue.scatter_add(2, back, joining.unsqueeze(-1))

        counters = [
            waiting + (joining > 0),
            (state[..., _RED] + 1) * ~green,
            state[..., _CLOCK] + 1,
        ]
        reward = -(waiting.sum(1) + (time_left * refused).sum(1)).to(self._anchor.dtype)
        settled = torch.cat([departed, _encode(time_left, new_path) * refused], 1).int()
        state = torch.cat([torch.stack(counters, -1), queue], -1)
        return Transition(state, reward, time_left[:, 0] <= 0, info=settled)

    def delay_counts(self, info: Tensor, final_state: Tensor) -> Tensor:
        """How many road users had each delay, `[runs, paths, delays]`, from a rollout's fields."""
        queue = final_state[..., _QUEUE:]
        entered, path = _decode(queue)
        waited = (
            final_state[..., _CLOCK, None] - entered - self._crossed[path, self._lanes[:, None]]
        )
        codes = torch.cat([info.flatten(1), (_encode(waited, path) * (queue > 0)).flatten(1)], 1)
        delays = max(int(codes.max()) - 1, 0) // PATHS + 1
        counts = codes.new_zeros(len(codes), 1 + delays * PATHS)
        counts.scatter_add_(1, codes, torch.ones_like(codes))
        return counts[:, 1:].unflatten(1, (delays, PATHS)).transpose(1, 2)

    @torch.no_grad()
    def simulate(self, policy: Policy, runs: int, *, seed: int | None = None) -> Tensor:
        """`delay_counts` summed over fresh runs, `[paths, delays]`, from a numba kernel.

        It follows the same rules as a rollout, on other random numbers. One seed gives every policy
        the same road users.

        Args:
            policy: From `boltzmann_policy` or `pre_timed_policy`.
            runs: How many runs to pool.
            seed: None draws one from the global generator.
        """
        import_extra("numba", "recipes")
        from torchrisk.envs._traffic_kernel import JUNCTIONS, play

        weight, cycle = torch.zeros(LANES), torch.zeros(0, dtype=torch.long)
        if type(policy) is _Boltzmann:
            weight = policy.weight
        elif type(policy) is _PreTimed:
            cycle = policy.cycle
        else:
            raise TypeError(
                "policy must come from boltzmann_policy or pre_timed_policy, got "
                f"{type(policy).__name__}; use rollout and delay_counts for any other"
            )
        if not (largest := float(weight.abs().max())) <= _MAX_KERNEL_WEIGHT:
            raise ValueError(
                f"policy must have weights within ±{_MAX_KERNEL_WEIGHT}, got {largest}"
            )
        odds = weight.cpu().double().outer(torch.arange(_GRADES).double() / (_GRADES - 1)).exp()
        rates = self._rates.cpu().double()
        tables = odds, cycle, rates, self._first_lane, self._next_lane, self._crossed
        arrays = [table.cpu().numpy() for table in tables]
        limits = (self.capacity, *self.queue_grades, self.long_red)
        counts = torch.zeros(PATHS, self.horizon, dtype=torch.long)
        generator = make_generator(resolve_seed(seed), counts.device)
        at_once = max(_RUN_STEPS_AT_ONCE // self.horizon, 1)
        for done in range(0, check_count("runs", runs), at_once):
            shape = (min(at_once, runs - done), self.horizon, JUNCTIONS + EDGE_NODES)
            play(torch.rand(shape, generator=generator).numpy(), *arrays, limits, counts.numpy())
        longest = int((counts.any(0) * torch.arange(self.horizon)).max())
        return counts[:, : longest + 1].to(self.device)

    def cpt_value(
        self, counts: Tensor, reference: Tensor, preferences: RF.CPTPreferences | None = None
    ) -> Tensor:
        """Equation (54) for each run: the paths' CPT values, weighted by their share of users.

        Args:
            counts: From `delay_counts`.
            reference: `[paths]`: the delay on each path that counts as neither gain nor loss.
            preferences: None is Tversky and Kahneman's medians.
        """
        if reference.shape != (PATHS,):
            raise ValueError(f"reference must have shape [{PATHS}], got {list(reference.shape)}")
        saved = reference.unsqueeze(1) - torch.arange(counts.shape[-1], device=counts.device)
        users = counts.sum(-1)
        weights = counts + (users == 0).unsqueeze(-1)  # An unused path has no share in the sum.
        values = RF.cpt_value(saved.expand(counts.shape), preferences, weights=weights, dim=-1)
        return (values * users).sum(-1) / users.sum(-1).clamp(min=1)
