"""The entry points, which choose how episodes are played and differentiated."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrisk._checks import check_count, check_type
from torchrisk._random import Noise, derive_seed, resolve_seed
from torchrisk.envs import Env, TiltableEnv
from torchrisk.envs._fit import check_devices, check_fit
from torchrisk.envs._fused import play_fused
from torchrisk.episodes._records import Episodes, RolloutRequest, concatenate
from torchrisk.episodes._tilts import PolicyTilt, TransitionTilt
from torchrisk.policies import LinearSoftmaxPolicy, Policy
from torchrisk.rollout._compiled import Compile, check_compile
from torchrisk.rollout._gradients import attach_gradients, trainable
from torchrisk.rollout._pathwise import play_pathwise
from torchrisk.rollout._play import play
from torchrisk.rollout._step import Step
from torchrisk.rollout._wrappers import expect_backward, local_network, unwrap


def check_pair(env: Env, policy: Policy) -> Policy:
    """Return the policy without any wrapper, if it can play in this environment."""
    check_type("env", env, Env, "; wrap a Gymnasium environment in GymnasiumEnv")
    policy = unwrap(policy)
    check_fit(env, policy)
    return policy


def check_tiltable(env: Env) -> None:
    check_type("env", env, TiltableEnv, "; only those can tilt their transitions")


def _waves(count: int, most: int | None) -> list[int]:
    most = most or count
    return [min(most, count - done) for done in range(0, count, most)]


def _noises(env: Env, request: RolloutRequest) -> Iterator[Noise]:
    for wave, size in enumerate(_waves(request.episodes, env.max_batch_size)):
        yield Noise(size, seed=derive_seed(request.seed, wave), device=env.device)


@torch.no_grad()
def _serve(
    env: Env, wrapper: Policy, request: RolloutRequest, compile: Compile, scored: bool = True
) -> Episodes:
    """Play without a graph, by the environment's fused rollout or else step by step."""
    policy, tilt = unwrap(wrapper), request.tilt
    if (fused := play_fused(env, policy, request)) is not None:
        return fused
    if isinstance(tilt, TransitionTilt) and tilt.value is None:
        assert isinstance(env, TiltableEnv)
        tilt = replace(tilt, value=env.value_function(policy))
    linear = type(policy) is LinearSoftmaxPolicy
    parts = [
        play(
            env,
            policy,
            noise,
            forward=policy if compile else local_network(wrapper),
            greedy=request.greedy,
            tilt=tilt,
            scored=scored,
            entropy=request.entropy,
            slopes=request.differentiable and linear,
            record=request.record or (request.differentiable and not linear),
            compile=compile,
        )
        for noise in _noises(env, request)
    ]
    return concatenate(parts)


def _serve_pathwise(
    env: Env, wrapper: Policy, request: RolloutRequest, compile: Compile
) -> Episodes:
    policy = unwrap(wrapper)
    step = Step(
        env=env,
        policy=policy,
        forward=policy if compile else local_network(wrapper),
        greedy=request.greedy,
        scored=True,
        entropy=request.entropy,
    )
    options: dict[str, Any] = {"record": request.record, "compile": compile}
    return concatenate([play_pathwise(step, noise, **options) for noise in _noises(env, request)])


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
    compile: Compile = False,
    pathwise: bool = False,
) -> Episodes:
    """Play whole episodes. Their `returns` and `log_prob` go straight into any risk loss.

    No graph is kept while playing. For a `LinearSoftmaxPolicy` the gradient is summed along the
    way. For any other, the backward pass recomputes log-probabilities in chunks, for the episodes
    whose coefficient is not zero. Use `torch.no_grad()` to store nothing.

    Args:
        env: The environment.
        policy: The policy, on the same device. It may be compiled, or wrapped by Fabric or DDP.
        episodes: How many to play.
        seed: None draws one from the global generator.
        greedy: Take the most likely action instead of sampling.
        tilt: Sample from a proposal, and return each episode's `log_ratio`.
        entropy: Also return the policy's entropy.
        record: Also return the `trajectories`.
        compile: Run each time step as one compiled graph, on the same random numbers. A dict holds
            keywords for `torch.compile`. An environment's fused rollout takes precedence.
        pathwise: Differentiate through the environment, which needs real actions. `returns`,
            `costs`, `final_state` and `entropy` then carry the graph, and `log_prob` does not.
            Episodes of over 128 steps are replayed piece by piece in the backward pass. The
            gradient misses any jump of the return, which `Pathwise` checks for and this does not.

    Examples:
        >>> from torchrisk import GCVaRLoss
        >>> from torchrisk.envs import BettingGame
        >>> from torchrisk.policies import MLPPolicy
        >>> env = BettingGame()
        >>> batch = rollout(env, MLPPolicy(env.observation_size, env.num_actions), 100)
        >>> GCVaRLoss(0.2, maximize=True)(batch.returns, batch.log_prob).backward()
    """
    wrapper, policy = policy, check_pair(env, policy)
    check_devices(env, policy)
    check_count("episodes", episodes)
    compile = check_compile(compile)
    if pathwise and tilt is not None:
        raise ValueError(f"tilt must be None when pathwise=True, got {type(tilt).__name__}")
    if isinstance(tilt, TransitionTilt):
        check_tiltable(env)
    elif tilt is not None:
        check_type("tilt", tilt, PolicyTilt, "; a TransitionTilt will also do")
        if greedy:
            raise ValueError("greedy must be False under a PolicyTilt, got True")
    request = RolloutRequest(
        episodes=episodes,
        seed=resolve_seed(seed),
        greedy=greedy,
        tilt=tilt,
        entropy=entropy,
        record=record,
        differentiable=torch.is_grad_enabled() and bool(trainable(policy)),
    )
    batch = (_serve_pathwise if pathwise else _serve)(env, wrapper, request, compile)
    if not request.differentiable:
        return batch
    expect_backward(env, wrapper, batch)
    return batch if pathwise else attach_gradients(env, local_network(wrapper), batch)


def record_steps(env: Env, policy: Policy, episodes: int, seed: int, compile: Compile) -> Episodes:
    """Episodes for a caller that wants their `trajectories`, and has no use for `log_prob`."""
    request = RolloutRequest(episodes=episodes, seed=seed, record=True)
    return _serve(env, policy, request, compile, scored=False)


def rollout_candidates(
    env: Env,
    policy: Policy,
    candidates: dict[str, Tensor],
    episodes: int,
    seed: int,
    shared: bool,
    compile: Compile = False,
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
            parts.append(
                play(env, policy, noise, forward=partial(forward, values), compile=compile)
            )
    return concatenate(parts)
