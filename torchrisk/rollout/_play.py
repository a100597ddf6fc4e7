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
from torchrisk.rollout._step import Step

_STEPS_BETWEEN_DEVICE_READS = 16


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
    advance = CompiledStep(step, compile) if compile and policy_noise is None else step
    now = step.start(noise)
    history: list[tuple[Tensor, Tensor, Tensor, Tensor]] = []
    infos = []
    period = 1 if on_host(now["live"]) else _STEPS_BETWEEN_DEVICE_READS

    for time in range(1, env.horizon + 1):
        after, action, info = advance(now, noise)
        if record:
            history.append((now["state"], action, now["returns"], now.get("costs", now["no_cost"])))
        if info is not None:
            infos.append(info)
        now = after
        if time % period == 0 and not now["live"].is_meta and not now["live"].any():
            break

    trajectories = None
    if record:
        states, actions, returns, costs = zip(*history, strict=True)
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
        info=torch.stack(infos, 1) if infos else None,
        trajectories=trajectories,
        _slopes=now.get("slopes"),
    )
