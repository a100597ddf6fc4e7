"""The entry points, which choose how episodes are played and differentiated."""

import importlib.util
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchrisk._checks import check_count, check_type
from torchrisk._device import on_host
from torchrisk._random import Noise, derive_seed, resolve_seed
from torchrisk.envs import Env, Tetris, TiltableEnv
from torchrisk.policies import LinearSoftmaxPolicy, Policy
from torchrisk.rollout._episodes import Episodes, concatenate
from torchrisk.rollout._gradients import attach_gradients, trainable
from torchrisk.rollout._play import play
from torchrisk.rollout._tilts import PolicyTilt, TransitionTilt


def check_pair(env: Env, policy: Policy) -> None:
    check_type("env", env, Env, "; wrap a Gymnasium environment in GymnasiumEnv")
    check_type("policy", policy, Policy, "; wrap a plain network in CategoricalPolicy")


def check_tiltable(env: Env) -> None:
    check_type("env", env, TiltableEnv, "; only those can tilt their transitions")


def _fits_kernel(env: Env, policy: Policy, tilt: TransitionTilt | PolicyTilt | None) -> bool:
    # Exact types, since a subclass may change the rules that the kernel has built in.
    return (
        type(env) is Tetris
        and type(policy) is LinearSoftmaxPolicy
        and policy.return_scale is None
        and policy.weight.shape == (len(env.FEATURES),)
        and on_host(policy.weight)
        and env.device.type == "cpu"
        and (tilt is None or (isinstance(tilt, TransitionTilt) and tilt.value is None))
        and importlib.util.find_spec("numba") is not None
    )


def _waves(count: int, most: int | None) -> list[int]:
    most = most or count
    return [min(most, count - done) for done in range(0, count, most)]


def rollout(
    env: Env,
    policy: Policy,
    episodes: int,
    *,
    seed: int | None = None,
    greedy: bool = False,
    tilt: TransitionTilt | PolicyTilt | None = None,
    entropy: bool = False,
    record: bool = False,
) -> Episodes:
    """Play whole episodes. Their `returns` and `log_prob` go straight into any risk loss.

    No graph is kept while playing. For a `LinearSoftmaxPolicy` the gradient is summed along the
    way. For any other, the backward pass recomputes log-probabilities in chunks, for the episodes
    whose coefficient is not zero. Use `torch.no_grad()` to store nothing.

    Args:
        env: The environment.
        policy: The policy, on the same device.
        episodes: How many to play.
        seed: None draws one from the global generator.
        greedy: Take the most likely action instead of sampling.
        tilt: Sample from a proposal, and return each episode's `log_ratio`.
        entropy: Also return the policy's entropy.
        record: Also return the `trajectories`.

    Examples:
        >>> from torchrisk import GCVaRLoss
        >>> from torchrisk.envs import BettingGame
        >>> from torchrisk.policies import MLPPolicy
        >>> env = BettingGame()
        >>> batch = rollout(env, MLPPolicy(env.observation_size, env.num_actions), 100)
        >>> GCVaRLoss(0.2, maximize=True)(batch.returns, batch.log_prob).backward()
    """
    check_pair(env, policy)
    check_count("episodes", episodes)
    if isinstance(tilt, TransitionTilt):
        check_tiltable(env)
    elif tilt is not None:
        check_type("tilt", tilt, PolicyTilt, "; a TransitionTilt will also do")
        if greedy:
            raise ValueError("greedy must be False under a PolicyTilt, got True")
    seed = resolve_seed(seed)
    differentiable = torch.is_grad_enabled() and bool(trainable(policy))
    linear = type(policy) is LinearSoftmaxPolicy

    if _fits_kernel(env, policy, tilt):
        from torchrisk.rollout._tetris_games import play_tetris

        batch = play_tetris(env, policy, episodes, seed, greedy, tilt, entropy, record)
    else:
        if isinstance(tilt, TransitionTilt) and tilt.value is None:
            assert isinstance(env, TiltableEnv)
            tilt = replace(tilt, value=env.value_function(policy))
        play_wave = partial(
            play,
            env,
            policy,
            greedy=greedy,
            tilt=tilt,
            entropy=entropy,
            slopes=differentiable and linear,
            record=record or (differentiable and not linear),
        )
        batch = concatenate(
            [
                play_wave(Noise(size, seed=derive_seed(seed, wave), device=env.device))
                for wave, size in enumerate(_waves(episodes, env.max_batch_size))
            ]
        )
    return attach_gradients(env, policy, batch) if differentiable else batch


def rollout_candidates(
    env: Env, policy: Policy, candidates: dict[str, Tensor], episodes: int, seed: int, shared: bool
) -> Episodes:
    """Play `episodes` for each of several parameter sets at once, in candidate-major order.

    With `shared`, every candidate meets the same random numbers.
    """
    count = len(next(iter(candidates.values())))
    call = torch.func.vmap(
        lambda values, *inputs: torch.func.functional_call(policy, values, inputs)
    )

    def forward(values: dict[str, Tensor], *inputs: Tensor) -> Tensor:
        shape = (len(next(iter(values.values()))), -1)
        return call(values, *(each.unflatten(0, shape) for each in inputs)).flatten(0, 1)

    # An environment of fixed size plays one candidate at a time.
    together = count if count * episodes <= (env.max_batch_size or count * episodes) else 1
    parts = []
    for first in range(0, count, together):
        values = {name: rows[first : first + together] for name, rows in candidates.items()}
        for wave, size in enumerate(_waves(episodes, env.max_batch_size)):
            noise = Noise(
                size * together,
                seed=derive_seed(seed, wave, 0 if shared else first),
                device=env.device,
                repeats=together if shared else 1,
            )
            parts.append(play(env, policy, noise, forward=partial(forward, values)))
    return concatenate(parts)
