"""The default policy, which carries everything that it needs to act."""

import copy
import math
import os
import pickle
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk._checks import check_count, check_number
from torchrisk._files import atomically
from torchrisk._format import FORMAT_VERSION, check_format
from torchrisk.policies._base import Policy
from torchrisk.policies._distributions import (
    ActionDistribution,
    Categorical,
    ClippedGaussian,
    bounded_units,
)
from torchrisk.policies._network import Network

_FIRST_STD, _NO_STD = 0.6, 1e-7
_SPREAD_GAIN = 4.0  # One parameter must keep up with a mean that thousands move.
_OWN_SHARE = 0.3  # Of an ordered action's own logit, so that the peak learns first.


def _counts(name: str, values: Sequence[int]) -> list[int]:
    if not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a sequence of integers, got {values!r}")
    return [check_count(name, value) for value in values]


def _bounds(action_bounds: Any) -> Tensor:
    """`[2, action_size]`."""
    sides = [torch.as_tensor(side, dtype=torch.get_default_dtype()) for side in action_bounds]
    if len(sides) == 2 and sides[0].shape == sides[1].shape and (sides[0] <= sides[1]).all():
        return torch.stack([side.flatten() for side in sides]).cpu()
    raise ValueError(
        f"action_bounds must be (low, high) of one shape with low <= high, got {action_bounds!r}"
    )


def _from_checkpoint(checkpoint: dict[str, Any], env: Any) -> dict[str, Any] | None:
    """The policy in a trainer's checkpoint, as `save` would have written it."""
    stored, arguments = checkpoint["state_dict"], checkpoint.get("policy_arguments")
    state = {k.removeprefix("policy."): v for k, v in stored.items() if k.startswith("policy.")}
    if "network.head.1.weight" not in state:
        return None
    if arguments is None:
        if env is None:
            raise ValueError(
                "env must be given, since this checkpoint does not describe its policy"
            )
        with torch.random.fork_rng(devices=[]):
            arguments = env.make_policy()._saved_arguments()
        layers = [v for k, v in state.items() if k.startswith("network.head") and v.ndim == 2]
        arguments["hidden"] = [weight.shape[1] for weight in layers]
    version = stored.get("_extra_state", {}).get("format", FORMAT_VERSION)
    return {"format": version, "arguments": arguments, "state": state}


class NetworkPolicy(Policy):
    """A network of the observation, the return and cost so far, and the step.

    `env.make_policy()` builds the one that fits. The PPO and pathwise trainers fill in its
    normalisation and its target, which are buffers, so the trained policy needs nothing else. Under
    other trainers observations pass unscaled, and the totals so far stay hidden.

    Args:
        observation_shape: The shape of one observation. Three dimensions are an image, with the
            channels at either end.
        horizon: The most steps in an episode.
        num_states: Given if observations are indices, whose shape is `()`.
        num_actions: The number of actions, or one number for each of several choices.
        action_bounds: `(low, high)` for real actions instead, which may be infinite. Actions are
            normal, clipped to the bounds.
        ordered: Whether the actions are levels of one quantity, such as stakes or doses. Their
            logits then have a peak that can move, so what is learnt of one tells on its neighbours.
        hidden: The sizes of the hidden layers.
        parts: The shapes that a flat observation joins end to end, if some of them are images.
        clock: False makes a policy of the observation alone, for a task that goes on past the
            horizon. It sees neither the step nor the totals, so it cannot adapt to its luck.
    """

    default_lr = 2e-3
    sees_progress = True
    _tails: tuple[float, float] | None = None
    _bounds: Tensor | None
    _units: Tensor | None
    _offered: Tensor | None
    _levels: Tensor
    tail_weight: nn.Parameter

    def __init__(
        self,
        observation_shape: Sequence[int],
        *,
        horizon: int,
        num_states: int | None = None,
        num_actions: int | Sequence[int] | None = None,
        action_bounds: tuple[Any, Any] | None = None,
        ordered: bool = False,
        hidden: Sequence[int] = (64, 64),
        parts: Sequence[Sequence[int]] | None = None,
        clock: bool = True,
    ) -> None:
        super().__init__()
        if (num_actions is None) == (action_bounds is None):
            raise ValueError("exactly one of num_actions and action_bounds must be given")
        if not hidden:
            raise ValueError(f"hidden must have at least one layer, got {hidden!r}")
        if ordered and (num_actions is None or isinstance(num_actions, Sequence)):
            raise ValueError(f"ordered needs one number as num_actions, got {num_actions!r}")
        if parts is not None:
            parts = [_counts("parts", part) for part in parts]
            if [sum(map(math.prod, parts))] != list(observation_shape):
                raise ValueError(
                    f"parts must fill the flat observation_shape {observation_shape}, got {parts}"
                )
        self.ordered = ordered
        bounds = offered = None
        if num_actions is None:
            bounds = _bounds(action_bounds)
            self._output_shape: tuple[int, ...] = (bounds.shape[1],)
            self.spread = nn.Parameter(torch.zeros(self._output_shape))
        elif isinstance(num_actions, Sequence):
            num_actions = _counts("num_actions", num_actions)
            offered = torch.arange(max(num_actions)) < torch.tensor(num_actions).unsqueeze(1)
            self._output_shape = tuple(offered.shape)
        else:
            num_actions = check_count("num_actions", num_actions)
            self._output_shape = (num_actions,)
        self.register_buffer("_bounds", bounds, persistent=False)
        self.register_buffer("_offered", offered, persistent=False)
        layout: dict[str, Any] = {
            "observation_shape": _counts("observation_shape", observation_shape),
            "num_states": None if num_states is None else check_count("num_states", num_states),
            "horizon": check_count("horizon", horizon),
            "hidden": _counts("hidden", hidden),
            "parts": parts,
            "clock": clock,
        }
        self.network = Network(**layout, outputs=math.prod(self._output_shape) + 2 * ordered)
        sides = None if bounds is None else bounds.tolist()
        self._arguments = {**layout, "num_actions": num_actions, "action_bounds": sides}
        self._arguments["ordered"] = ordered
        self._add_constants()

    def _add_constants(self) -> None:
        units = None if self._bounds is None else bounded_units(self._bounds)
        self.register_buffer("_units", units, persistent=False)
        levels = torch.linspace(-1, 1, self._output_shape[0] if self.ordered else 0)
        self.register_buffer("_levels", levels.to(self.network.clock), persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_units" not in self._buffers:  # Format 2.
            self._add_constants()

    @property
    def clock(self) -> bool:
        """Whether the policy sees the step, and with it any totals that a trainer shows."""
        return self.network.progress is not None

    @property
    def target(self) -> float | None:
        """The return that the policy measures its progress against, or None if it has none."""
        state = self.network.return_state
        return float(state.target) if self.clock and state.gain else None

    @property
    def tails(self) -> tuple[float, float] | None:
        """The narrowest and widest tail of a policy trained for several. It plays the first."""
        return self._tails

    def for_tail(self, tail: float) -> "NetworkPolicy":
        """An ordinary, independent policy that plays as this one does at a tail within `tails`."""
        if self._tails is None:
            raise ValueError(
                "policy must have been trained for several tails, as by "
                "CVaRPathwise(env, policy, tail=(1, 0.2, 0.05))"
            )
        check_number("tail", tail, at_least=self._tails[0], at_most=self._tails[1])
        policy = copy.deepcopy(self)
        assert policy.network.progress is not None
        with torch.no_grad():
            policy.network.progress.bias.add_(self._tail_input(self.tail_weight.new_tensor(tail)))
        policy._set_tails(None)
        return policy

    def _set_tails(self, tails: Sequence[float] | None) -> None:
        """Add or remove the first layer's weight on the tail. One for the same range is kept."""
        span = None if tails is None else (min(tails), max(tails))
        if span == self._tails:
            return
        if span is None:
            del self.tail_weight
        elif self.network.progress is None:
            raise ValueError("policy must have a clock to learn several tails, got clock=False")
        else:
            self.tail_weight = nn.Parameter(torch.zeros_like(self.network.progress.bias))
        self._tails = span

    def _tail_input(self, tails: Tensor) -> Tensor:
        """What each tail adds to the first layer: the weight, times 0 to 4 over the log range."""
        assert self._tails is not None
        low, high = self._tails
        return ((tails / low).log() * (4 / math.log(high / low))).unsqueeze(-1) * self.tail_weight

    def _at_tails(self, tails: Tensor, *features: Tensor) -> Tensor:
        """`_from_features`, with a tail for each row."""
        hidden = self.network._first_layer(*features) + self._tail_input(tails)
        return self._finish(self.network.head(hidden))

    @torch.no_grad()
    def _stop_exploring(self) -> None:
        """Make sampled real actions the greedy ones, to within rounding."""
        self.spread.fill_(math.log(_NO_STD / _FIRST_STD) / _SPREAD_GAIN)

    @torch.no_grad()
    def _resume_exploring(self) -> None:
        """Undo `_stop_exploring`, since a likelihood-ratio gradient needs some randomness."""
        if self._bounds is not None:
            self.spread.masked_fill_(self._log_std() < math.log(2 * _NO_STD), 0)

    def _inputs_read(self) -> tuple[str, ...]:
        if type(self).forward is not NetworkPolicy.forward:
            return super()._inputs_read()
        gains = self.network.return_state.gain, self.network.cost_state.gain, 1
        pairs = zip(super()._inputs_read(), gains, strict=True)
        return tuple(name for name, gain in pairs if self.clock and gain)

    def _log_std(self) -> Tensor:
        return math.log(_FIRST_STD) + _SPREAD_GAIN * self.spread

    def forward(  # type: ignore[override]
        self, observation: Tensor, return_so_far: Tensor, cost_so_far: Tensor, step: Tensor
    ) -> Tensor:
        return self._finish(self.network(observation, return_so_far, cost_so_far, step))

    def _from_features(self, *features: Tensor) -> Tensor:
        """`forward`'s output, given `network.features`."""
        return self._finish(self.network.from_features(*features))

    def _finish(self, output: Tensor) -> Tensor:
        if self.ordered:
            peak, sharpness, own = output.split([1, 1, self._output_shape[0]], 1)
            distance = torch.add(self._levels, peak, alpha=-0.5).square()
            return torch.addcmul(
                _OWN_SHARE * own, sharpness.clamp(max=10).exp(), distance, value=-1
            )
        if self._bounds is None:
            return output.unflatten(1, self._output_shape)
        return torch.stack([output, self._log_std().expand_as(output)], 1)

    def action_distribution(self, output: Tensor, mask: Tensor | None) -> ActionDistribution:
        if self._bounds is not None:
            return ClippedGaussian(output, self._bounds, self._units)
        if self._offered is not None:
            output = torch.where(self._offered, output, -math.inf)
        return Categorical(output, mask)

    def _saved_arguments(self) -> dict[str, Any]:
        """What rebuilds this policy. A trainer's checkpoint holds them as `policy_arguments`."""
        tails = {} if self._tails is None else {"tails": self._tails}
        return {**self._arguments, "parts": self.network.parts, **tails}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy alone to one file, whole or not at all."""
        saved = {"format": FORMAT_VERSION, "arguments": self._saved_arguments()}
        with atomically(Path(path)) as temporary:
            torch.save({**saved, "state": self.state_dict()}, temporary)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, env: Any = None) -> "NetworkPolicy":
        """Read a file from `save`, or a trainer's checkpoint, onto the CPU. Neither can hold code.

        Args:
            path: The file.
            env: The environment that it was trained on. Only a checkpoint of version 0.1 needs it,
                since that does not describe the actions.
        """
        try:
            saved = torch.load(path, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError):
            saved = None
        if isinstance(saved, dict) and "state_dict" in saved:
            saved = _from_checkpoint(saved, env)
        if not isinstance(saved, dict) or "arguments" not in saved:
            raise ValueError(
                "path must be a file from NetworkPolicy.save, or the checkpoint of a trainer of a "
                f"NetworkPolicy, got {str(path)!r}"
            )
        check_format(saved["format"])
        tails = saved["arguments"].pop("tails", None)
        with torch.random.fork_rng(devices=[]):
            policy = cls(**saved["arguments"])
        policy._set_tails(tails)
        policy.to(saved["state"]["network.head.1.weight"].dtype).load_state_dict(saved["state"])
        return policy
