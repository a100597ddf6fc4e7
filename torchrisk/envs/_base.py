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


def where_rows(condition: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    """`torch.where` with one condition for each row."""
    if chosen.ndim > 1:
        condition = condition.view(-1, *[1] * (chosen.ndim - 1))
    return torch.where(condition, chosen, other)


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
            Setting either says that episodes may live outside the state, in simulators.
    """

    max_batch_size: int | None = None
    compilable: bool = True
    _resets = 0  # How often a rollout has taken over the simulators, if there are any.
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

    @property
    def _holds_simulators(self) -> bool:
        return not self.compilable or self.max_batch_size is not None

    def _interrupt(self) -> None:
        """Note that any episodes in play in the simulators are about to be lost."""
        if self._holds_simulators:
            self._resets += 1

    def restart(self, state: Tensor, over: Tensor, noise: Noise) -> tuple[Tensor, Tensor | None]:
        """Begin new episodes in the slots that are `over`, as PPO asks after every step.

        By default they come from `reset`. Where episodes may live in simulators, that is called
        only once all slots are over, so override this if yours can reset one slot.

        Returns:
            The states, and which slots began an episode, or None if all that were asked did. The
                others wait: the caller steps them, ignores the result, and asks again.
        """
        if self._holds_simulators and not over.all():
            return state, torch.zeros_like(over)
        return where_rows(over, self.reset(noise), state), None

    def fork(self) -> "Env":
        """An environment whose episodes go on undisturbed while this one plays others.

        By default that is this one. If it holds simulators, PPO then starts its episodes afresh
        after any other rollout.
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
            mask = self.action_mask(self._first_state())
            if mask is None:
                raise ValueError(
                    "env must say what its actions are to make a policy: give it an attribute "
                    "num_actions, or action_bounds=(low, high) for real actions"
                )
            *choices, count = mask.shape[1:]
            actions["num_actions"] = [count] * choices[0] if choices else count
        actions["ordered"] = getattr(self, "ordered_actions", False)
        return NetworkPolicy(**{**self._layout(), **actions, **options}).to(self._anchor)

    def _act(self, function: Callable[[Any], Any], observation: Tensor) -> Any:
        """The actions that a plain function of observations takes."""
        return function(observation)

    def _first_state(self) -> Tensor:
        self._interrupt()
        return self.reset(Noise(1, seed=0, device=self.device))

    def _first_observation(self) -> Tensor:
        return self.observe(self._first_state())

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
