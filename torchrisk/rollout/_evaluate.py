"""Judges a policy on fresh episodes, alone or against a baseline on the same noise."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from tqdm.auto import tqdm

from torchrisk._checks import check_count, check_number, check_tail, check_type
from torchrisk._random import Noise, derive_seed, resolve_seed, seeded_globally
from torchrisk.envs import Env, GymnasiumEnv
from torchrisk.envs._fit import check_devices
from torchrisk.envs._fused import play_fused
from torchrisk.episodes._records import Episodes, RolloutRequest, concatenate
from torchrisk.policies import Policy
from torchrisk.rollout._evaluate_function import play_function
from torchrisk.rollout._evaluate_report import Evaluation, summarise
from torchrisk.rollout._play import play
from torchrisk.rollout._wrappers import unwrap

Player = Policy | Callable[[Any], Any]

# An environment that is not made of tensors needs a simulator for each episode in play.
_TENSOR_BATCH, _SIMULATOR_BATCH = 4096, 256
_SECONDS_BEFORE_A_BAR = 2


def _as_player(name: str, player: Any, env: Env) -> Player:
    try:
        policy = unwrap(player)
    except TypeError:
        if callable(player):
            return player
        raise TypeError(
            f"{name} must be a Policy, or a function from observations to actions such as "
            f"model.predict, got {type(player).__name__}"
        ) from None
    env.check_policy(policy)
    check_devices(env, policy)
    return policy


def _stepped(env: Env, player: Player, request: RolloutRequest) -> Episodes:
    """The player draws from a stream of its own, so the environment's is the same for any."""
    if isinstance(player, Policy):
        env.check_policy(player)  # Gymnasium's then gives observations in this player's form.
    noise, own = (
        Noise(request.episodes, seed=derive_seed(request.seed, stream), device=env.device)
        for stream in ("env", "policy")
    )
    if not isinstance(player, Policy):
        with seeded_globally(derive_seed(request.seed, "policy"), env.device):
            return play_function(env, player, noise)
    return play(env, player, noise, policy_noise=own, greedy=request.greedy, scored=False)


@torch.no_grad()
def _play_alike(env: Env, players: list[Player], request: RolloutRequest) -> list[Episodes]:
    # A fused rollout has its own random numbers, so it serves every player or none.
    batches = []
    for player in players:
        if not isinstance(player, Policy) or type(player) is not type(players[-1]):
            break
        env.check_policy(player)
        if (batch := play_fused(env, player, request)) is not None:
            batches.append(batch)
    if len(batches) == len(players):
        return batches
    return [_stepped(env, player, request) for player in players]


def _totals(batch: Episodes) -> Episodes:
    """The episodes without anything whose size depends on the environment."""
    return replace(batch, final_state=batch.lengths, info=None, trajectories=None, _slopes=None)


def evaluate(
    env: Env,
    policy: Player,
    *,
    tail: float,
    episodes: int = 1000,
    baseline: Player | None = None,
    greedy: bool = False,
    seed: int | None = None,
    confidence: float = 0.95,
    quiet: bool = False,
) -> Evaluation:
    """A policy's mean, CVaR and cost CVaR on fresh whole episodes, with intervals.

    Episodes are played in batches, and only their totals are kept.

    Args:
        env: The environment.
        policy: A `Policy`, or a plain function from observations to actions. On a `GymnasiumEnv`
            the function gets one observation as the environment gives it, so a Stable-Baselines3
            `model.predict` will do. On any other it gets a batch, and returns a batch. Episodes
            run side by side, so it must keep no state between calls.
        tail: The share of episodes that each CVaR averages. An interval needs 10 episodes in the
            tail, and holds as stated from about 100.
        episodes: How many to play.
        baseline: Another policy or function. It meets the same noise from the environment,
            whatever either of them draws for itself.
        greedy: Whether a `Policy` takes its most likely action instead of sampling.
        seed: None draws one from the global generator.
        confidence: The chance that each interval holds its true value.
        quiet: Whether to leave out the progress bar and the warnings about the intervals.

    Examples:
        >>> from torchrisk.envs import BettingGame
        >>> env = BettingGame()
        >>> report = evaluate(env, lambda seen: 1, baseline=env.make_policy(), tail=0.2, seed=0)
        >>> report.gain.low > 0
        True
    """
    check_type("env", env, Env, "; wrap a Gymnasium environment in GymnasiumEnv")
    tail, episodes = check_tail(tail), check_count("episodes", episodes)
    confidence = check_number("confidence", confidence, above=0, below=1)
    players = [_as_player("policy", policy, env)]
    if baseline is not None:
        players.append(_as_player("baseline", baseline, env))
    seed = resolve_seed(seed)
    most = env.max_batch_size or (
        _SIMULATOR_BATCH if isinstance(env, GymnasiumEnv) else _TENSOR_BATCH
    )

    played = []
    with tqdm(
        total=episodes, unit="episode", delay=_SECONDS_BEFORE_A_BAR, leave=False, disable=quiet
    ) as bar:
        for done in range(0, episodes, most):
            size = min(most, episodes - done)
            request = RolloutRequest(episodes=size, seed=derive_seed(seed, done), greedy=greedy)
            played.append([_totals(batch) for batch in _play_alike(env, players, request)])
            bar.update(size)
    own, *others = everyone = [concatenate(batches) for batches in zip(*played, strict=True)]
    return summarise(
        own.returns,
        own.costs,
        own.lengths,
        tail=tail,
        baseline_returns=others[0].returns if others else None,
        confidence=confidence,
        env_steps=sum(int(batch.lengths.sum()) for batch in everyone),
        warn=not quiet,
    )
