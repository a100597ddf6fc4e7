"""What an environment's wrappers, attributes and `info` say of how it behaves."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchrisk._extras import import_extra

Info = Mapping[str, Any]
NEXT_STEP, SAME_STEP, DISABLED = "NextStep", "SameStep", "Disabled"


def layers(env: Any) -> Iterator[Any]:
    """The wrappers from the outside in, and then the environment itself."""
    innermost = getattr(env, "unwrapped", env)
    while env is not None and env is not innermost:
        yield env
        env = getattr(env, "env", None) or getattr(env, "_env", None)
    yield innermost


def attribute(env: Any, name: str) -> Any:
    """That of the outermost layer which has it, or None."""
    values = (getattr(layer, name, None) for layer in layers(env))
    return next((value for value in values if value is not None), None)


def is_batched(env: Any) -> bool:
    """Isaac Lab's environments are batched without being a `VectorEnv`."""
    slots, single = attribute(env, "num_envs"), attribute(env, "single_action_space")
    if slots == 1 and isinstance(env, import_extra("gymnasium", "gym").Env):
        # A wrapper may have taken the batch dimension off a batch of one.
        return single is not None and getattr(env, "action_space", None) != single
    return slots is not None and single is not None


def separate_members(env: Any) -> Any:
    """The `SyncVectorEnv` or `AsyncVectorEnv` under the wrappers, if there is one."""
    vector, (*_, inner) = import_extra("gymnasium.vector", "gym"), layers(env)
    return inner if isinstance(inner, vector.SyncVectorEnv | vector.AsyncVectorEnv) else None


def time_limit(env: Any) -> int | None:
    members = separate_members(env)
    if hasattr(members, "envs"):
        return time_limit(members.envs[0])
    limits = [vars(layer).get("_max_episode_steps") for layer in layers(env)]
    if is_batched(env):  # Gymnasium's name for NumPy and for JAX, and Isaac Lab's.
        names = ("max_episode_steps", "time_limit", "max_episode_length")
        limits += [attribute(env, name) for name in names]
    # A vector environment's own spec keeps the registered limit, whatever was asked for.
    spec = getattr(env, "spec", None) if members is None else members.get_attr("spec")[0]
    asked = getattr(spec, "kwargs", {}).get("max_episode_steps") if is_batched(env) else None
    registered = asked or getattr(spec, "max_episode_steps", None)
    return min(
        (int(n) for n in limits if isinstance(n, int | np.integer) and n), default=registered
    )


def autoreset_mode(env: Any) -> str | None:
    """When a batched environment says that it resets a slot, if it does say."""
    mode = attribute(env, "autoreset_mode") or getattr(env, "metadata", {}).get("autoreset_mode")
    return getattr(mode, "value", mode)


def takes_reset_mask(env: Any) -> bool:
    """A wrapper with a `reset` of its own keeps state, which a partial reset could spoil."""
    if autoreset_mode(env) == DISABLED:
        return True
    *wrappers, _ = layers(env)
    stateless = ("vector_env", "array_conversion", "dict_info_to_list")
    return separate_members(env) is not None and all(
        type(layer).reset.__module__.endswith(stateless) for layer in wrappers
    )


def check_resets_itself(env: Any) -> None:
    *_, inner = layers(env)
    maniskill = any(kind.__module__.startswith("mani_skill") for kind in type(inner).__mro__)
    if maniskill and not attribute(env, "auto_reset"):
        raise ValueError(
            "env must reset its finished slots: wrap it in ManiSkillVectorEnv, with auto_reset=True"
        )


def converts_to_torch(env: Any) -> bool:
    """Whether a wrapper such as `NumpyToTorch` or `JaxToTorch` is among the layers."""
    targets = (getattr(vars(layer).get("_target_xp"), "__name__", "") for layer in layers(env))
    return any(target.endswith("torch") for target in targets)


def device_of(observation: Any) -> torch.device | None:
    """Where an observation's tensors are, or None if it has none."""
    return next((x.device for x in tree_leaves(observation) if isinstance(x, Tensor)), None)


def tensor_device(env: Any) -> torch.device | None:
    """Where a batched environment takes and gives tensors, or None if it takes NumPy.

    Only a reset tells, unless Gymnasium's own code handles the actions all the way.
    """
    *wrappers, inner = layers(env)
    methods = [getattr(type(each), name, None) for each in wrappers for name in ("step", "actions")]
    handlers = [type(inner), *filter(callable, methods)]
    own = all(handler.__module__.startswith("gymnasium.") for handler in handlers)
    return None if own and not converts_to_torch(env) else device_of(env.reset()[0])


def mask_method(env: Any) -> Callable[[], Any] | None:
    """`action_masks()`, as sb3-contrib reads it. That of a batch gives one mask for each slot."""
    members = separate_members(env)
    if callable(method := attribute(env, "action_masks")):
        return method
    if members is not None and all(members.call("has_wrapper_attr", "action_masks")):
        return lambda: members.call("action_masks")
    return None


def final_observation(info: Info) -> Any:
    """An ended episode's last observation, in same-step mode. ManiSkill has the longer name."""
    return info.get("final_obs", info.get("final_observation"))


def five_values(step: Sequence[Any]) -> Any:
    """Safety-Gymnasium puts the cost third of six values."""
    if len(step) == 5:
        return step
    if len(step) != 6:
        raise ValueError(
            "env.step must return (observation, reward, terminated, truncated, info), or the "
            f"same with the cost third, got {len(step)} values"
        )
    observation, reward, cost, terminated, truncated, info = step
    return observation, reward, terminated, truncated, {**info, "cost": cost}


def as_number(name: str, value: Any) -> float:
    """A reward or a cost, which may be an array of one element."""
    if isinstance(value, float | int):
        return value
    if np.prod(np.shape(value)) != 1:
        raise ValueError(f"env must give one {name} a step, got shape {np.shape(value)}")
    return float(value if isinstance(value, Tensor) else np.ravel(value)[0])


def warn_if_normalised(env: Any) -> None:
    wrappers = import_extra("gymnasium.wrappers", "gym")
    for layer in layers(env):
        if isinstance(layer, wrappers.NormalizeObservation) and layer.update_running_mean:
            warnings.warn(
                "NormalizeObservation keeps separate statistics for each episode in play, so the "
                "policy sees one state in many ways. Remove it, as PPO with env.make_policy() "
                "normalises by itself, or put gymnasium.wrappers.vector.NormalizeObservation "
                "around a vector environment.",
                stacklevel=4,
            )
        if isinstance(layer, wrappers.NormalizeReward) and layer.update_running_mean:
            warnings.warn(
                "NormalizeReward rescales each episode in play by statistics of its own, so the "
                "worst returns are not the worst episodes. Remove it: no trainer needs it.",
                stacklevel=4,
            )
