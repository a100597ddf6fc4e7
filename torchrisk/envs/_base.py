"""The environment interface."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchrisk._checks import check_count
from torchrisk._random import Noise
from torchrisk.episodes._records import Episodes, RolloutRequest
from torchrisk.policies import NetworkPolicy, Policy


class Transition(NamedTuple):
    """One step of a batch of episodes. Every field has the batch as its first dimension.

    Attributes:
        state: The next state.
        reward: Floating point, `[batch]`.
        terminated: Boolean, `[batch]`: the episode reached a true end.
        cost: A second signal for constraints, `[batch]`. Larger is worse.
        truncated: Boolean, `[batch]`: the episode was cut off. The horizon needs no flag.
        info: Anything else to keep. Rollouts stack it over time.
    """

    state: Tensor
    reward: Tensor
    terminated: Tensor
    cost: Tensor | None = None
    truncated: Tensor | None = None
    info: Tensor | None = None


class Env(nn.Module):
    """Base class of environments: a batch of episodes whose whole state is one tensor.

    Write `reset` and `step`, draw every random number from `noise`, and modify no input. Nothing
    resets by itself, since that would over-sample short episodes. A rollout freezes finished
    episodes, but still passes their state to `step` with an arbitrary action and discards the
    result. Keep tables in buffers, so that `.to(device)` moves them.

    Args:
        horizon: The most steps in an episode.

    Attributes:
        max_batch_size: The most episodes that can run at once, or None for any number.
        compilable: Whether `step` is made of tensor operations, which `compile=True` needs.
        resets: How often `reset` has abandoned the episodes in play. It stays 0 where the state
            tensor holds everything.
    """

    max_batch_size: int | None = None
    compilable: bool = True
    resets: int = 0
    _anchor: Tensor

    def __init__(self, *, horizon: int) -> None:
        super().__init__()
        self.horizon = check_count("horizon", horizon)
        self._constant("_anchor", torch.zeros(0))

    def _constant(self, name: str, value: Tensor | None) -> None:
        self.register_buffer(name, value, persistent=False)

    @property
    def device(self) -> torch.device:
        """Where the environment's tensors live."""
        return self._anchor.device

    def reset(self, noise: Noise) -> Tensor:
        """The first state of `noise.batch_size` episodes."""
        raise NotImplementedError

    def step(self, state: Tensor, action: Tensor, noise: Noise) -> Transition:
        """Advance every episode by one action."""
        raise NotImplementedError

    def restart(self, state: Tensor, over: Tensor, noise: Noise) -> tuple[Tensor, Tensor | None]:
        """Begin new episodes in the slots that are `over`, as PPO asks after every step.

        Returns:
            The states, and which slots began an episode, or None if all that were asked did. The
                others wait: the caller steps them, ignores the result, and asks again.
        """
        over = over.view(-1, *[1] * (state.ndim - 1))
        return torch.where(over, self.reset(noise), state), None

    def fork(self) -> "Env":
        """An environment whose episodes go on undisturbed while this one plays others.

        That is this one, if the state tensor holds everything. It is also this one where no second
        simulator can be made, and `resets` then tells when the episodes in play were lost.
        """
        return self

    def observe(self, state: Tensor) -> Tensor:
        """What the policy sees. By default, the state."""
        return state

    def action_mask(self, state: Tensor) -> Tensor | None:
        """True for each legal action, `[batch, actions]`. By default None: all are legal."""
        return None

    def check_policy(self, policy: Policy) -> None:
        """Raise `ValueError` if the policy does not fit. Rollouts and trainers call it first."""

    def fused_rollout(self, policy: Policy, request: RolloutRequest) -> Episodes | None:
        """Play whole episodes in a faster way of your own, or return None to be stepped."""
        return None

    def make_policy(self, **options: Any) -> Policy:
        """A fitting untrained policy, by default a `NetworkPolicy`.

        It reads the actions from `action_mask` or from an attribute: `num_actions`, or
        `action_bounds` for real actions. With an attribute `num_states`, observations are indices.
        With `ordered_actions = True`, the actions are levels of one quantity.

        Args:
            **options: Further arguments of `NetworkPolicy`, such as `hidden` or `clock`.
        """
        names = ("num_actions", "action_bounds")
        actions: dict[str, Any] = {name: getattr(self, name, None) for name in names}
        if all(value is None for value in actions.values()):
            mask = self.action_mask(self.reset(Noise(1, seed=0, device=self.device)))
            if mask is None:
                raise ValueError(
                    "env must say what its actions are to make a policy: give it an attribute "
                    "num_actions, or action_bounds=(low, high) for real actions"
                )
            *choices, count = mask.shape[1:]
            actions["num_actions"] = [count] * choices[0] if choices else count
        actions["ordered"] = getattr(self, "ordered_actions", False)
        return NetworkPolicy(**{**self._layout(), **actions, **options}).to(self._anchor)

    def _first_observation(self) -> Tensor:
        return self.observe(self.reset(Noise(1, seed=0, device=self.device)))

    def _layout(self) -> dict[str, Any]:
        """What a network must know of the observations."""
        observation = self._first_observation()
        indexed = observation.ndim == 1 and not observation.is_floating_point()
        return {
            "observation_shape": observation.shape[1:],
            "num_states": getattr(self, "num_states", None) if indexed else None,
            "horizon": self.horizon,
        }


class TiltableEnv(Env):
    """An environment that can list where a step may lead, which allows importance sampling.

    Write `successors` and `value_function`; `step` then follows.
    """

    def successors(self, state: Tensor, action: Tensor) -> tuple[Transition, Tensor]:
        """Every possible transition and its probability, with leading shape `[batch, outcomes]`."""
        raise NotImplementedError

    def value_function(self, policy: Policy, *, cost: bool = False) -> Callable[[Tensor], Tensor]:
        """A rough map from states to how good they are under the policy, for return or for cost.

        A value of minus infinity stands for the lowest among that step's other outcomes.
        """
        raise NotImplementedError

    def step(self, state: Tensor, action: Tensor, noise: Noise) -> Transition:
        outcomes, probabilities = self.successors(state, action)
        return pick_outcome(outcomes, noise.categorical(probabilities))


def pick_outcome(outcomes: Transition, choice: Tensor) -> Transition:
    rows = torch.arange(len(choice), device=choice.device)
    fields: list[Any] = [None if field is None else field[rows, choice] for field in outcomes]
    return Transition(*fields)
