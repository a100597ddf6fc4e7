"""The tensor path: steps a batch of episodes on any device, without a graph."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrisk._device import on_host
from torchrisk._random import Noise
from torchrisk.envs import Env
from torchrisk.episodes._records import Episodes, Trajectories
from torchrisk.episodes._tilts import PolicyTilt, TransitionTilt, mixture_log_ratio
from torchrisk.policies import Policy
from torchrisk.rollout._compiled import Compile, CompiledStep
from torchrisk.rollout._step import Running, Step, Stepped

_STEPS_BETWEEN_DEVICE_READS = 16

Observer = Callable[[int, Running, Stepped], None]
"""Is shown each step's time, the episodes before it, and its result."""


class Recorder:
    """An `Observer` that keeps what `Episodes` holds of the steps."""

    def __init__(self, record: bool) -> None:
        self._history: list[tuple[Tensor, ...]] | None = [] if record else None
        self._infos: list[Tensor] = []

    def __call__(self, time: int, now: Running, stepped: Stepped) -> None:
        _, action, info = stepped
        if self._history is not None:
            costs = now.get("costs", now["no_cost"])
            self._history.append((now["state"], action, now["returns"], costs))
        if info is not None:
            self._infos.append(info)

    def episodes(self, now: Running, tilt: TransitionTilt | PolicyTilt | None = None) -> Episodes:
        trajectories = None
        if self._history is not None:
            states, actions, returns, costs = zip(*self._history, strict=True)
            trajectories = Trajectories(
                states=torch.stack([*states, now["state"]], 1),
                actions=torch.stack(actions, 1),
                returns_so_far=torch.stack(returns, 1),
                costs_so_far=torch.stack(costs, 1),
            )
        return Episodes(
            returns=now["returns"],
            costs=now.get("costs"),
            lengths=now["lengths"],
            truncated=~now["ended"],
            log_prob=now["log_prob"],
            final_state=now["state"],
            entropy=now.get("entropy"),
            log_ratio=None if tilt is None else mixture_log_ratio(now["log_tilt"], tilt.share),
            info=torch.stack(self._infos, 1) if self._infos else None,
            trajectories=trajectories,
            _slopes=now.get("slopes"),
        )


def all_ended(now: Running) -> bool:
    return not now["live"].is_meta and not now["live"].any()


def advance(
    step: Step, now: Running, noise: Noise, times: range, compile: Compile, *observers: Observer
) -> Running:
    """The episodes after the steps at `times`, or once all have ended."""
    take = CompiledStep(step, compile, len(times)) if compile else step
    period = 1 if on_host(now["live"]) else _STEPS_BETWEEN_DEVICE_READS
    for time in times:
        stepped = take(now, noise)
        for observer in observers:
            observer(time, now, stepped)
        now = stepped[0]
        if (time + 1) % period == 0 and all_ended(now):
            break
    return now


@torch.no_grad()
def play(
    env: Env,
    policy: Policy,
    noise: Noise,
    *,
    forward: Callable[..., Tensor] | None = None,
    greedy: bool = False,
    tilt: TransitionTilt | PolicyTilt | None = None,
    scored: bool = True,
    entropy: bool = False,
    slopes: bool = False,
    record: bool = False,
    compile: Compile = False,
    policy_noise: Noise | None = None,
) -> Episodes:
    """Play `noise.batch_size` episodes.

    `forward` stands in for the policy's own. Unless `scored`, `log_prob` is left at 0. Actions
    are drawn from `policy_noise` if it is given, so that the environment's numbers do not depend on
    the policy. That is always played eagerly.
    """
    step = Step(
        env=env,
        policy=policy,
        forward=policy if forward is None else forward,
        greedy=greedy,
        tilt=tilt,
        scored=scored,
        entropy=entropy,
        slopes=slopes,
        policy_noise=policy_noise,
    )
    recorder = Recorder(record)
    compile = compile if policy_noise is None else False
    now = advance(step, step.start(noise), noise, range(env.horizon), compile, recorder)
    return recorder.episodes(now, tilt)
