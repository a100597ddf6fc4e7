"""The ready-made policies."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchrisk._checks import check_count, check_number
from torchrisk.policies._base import Policy
from torchrisk.policies._distributions import Gaussian


def _check_scale(return_scale: float | None) -> float | None:
    return None if return_scale is None else check_number("return_scale", return_scale, above=0)


def _reads_return(policy: Policy, setting: object) -> tuple[str, ...]:
    """A ready-made `forward` reads the return only under its setting. A subclass's own may."""
    ready_made = type(policy).forward.__module__ == __name__
    return () if ready_made and setting is None else Policy._inputs_read(policy)


class TabularPolicy(Policy):
    """One logit for each state and action, starting uniform. Observations are state indices.

    Args:
        num_states: The number of states.
        num_actions: The number of actions.
        return_bins: Increasing boundaries that split the return so far into bins, each with its
            own table. A return equal to a boundary falls in the bin above it.

    Attributes:
        logits: `[states, actions]`, or `[states, bins, actions]` with `return_bins`.
    """

    default_lr = 0.05
    return_bins: Tensor | None

    def __init__(
        self, num_states: int, num_actions: int, *, return_bins: Sequence[float] | None = None
    ) -> None:
        super().__init__()
        shape = [check_count("num_states", num_states), check_count("num_actions", num_actions)]
        bins = None
        if return_bins is not None:
            bins = torch.as_tensor(return_bins, dtype=torch.get_default_dtype())
            if bins.ndim != 1 or not (bins.diff() > 0).all():
                raise ValueError(f"return_bins must be increasing numbers, got {return_bins!r}")
            shape.insert(1, len(bins) + 1)
        self.logits = nn.Parameter(torch.zeros(shape))
        self.register_buffer("return_bins", bins)

    def forward(self, observation: Tensor, return_so_far: Tensor) -> Tensor:
        if self.return_bins is None:
            return self.logits.index_select(0, observation)
        bins = (return_so_far.unsqueeze(-1) >= self.return_bins).sum(-1)
        return self.logits.flatten(0, 1).index_select(0, observation * self.logits.shape[1] + bins)

    def _inputs_read(self) -> tuple[str, ...]:
        return _reads_return(self, self.return_bins)


class LinearSoftmaxPolicy(Policy):
    """Logits linear in each action's features. Observations are `[batch, actions, features]`.

    Its gradient is summed as an episode goes, so memory does not grow with the horizon.

    Args:
        num_features: The number of features of an action.
        weight: Initial weights. The default is zeros.
        return_scale: Add a second set of weights, multiplied by the return so far over this.
    """

    default_lr = 0.05

    def __init__(
        self,
        num_features: int,
        *,
        weight: Sequence[float] | Tensor | None = None,
        return_scale: float | None = None,
    ) -> None:
        super().__init__()
        self.return_scale = _check_scale(return_scale)
        size = check_count("num_features", num_features) * (1 if return_scale is None else 2)
        start = torch.zeros(size)
        if weight is not None:
            given = torch.as_tensor(weight).detach()
            if given.shape != (num_features,):
                raise ValueError(
                    f"weight must have shape [{num_features}], got {list(given.shape)}"
                )
            start[:num_features] = given
        self.weight = nn.Parameter(start)

    def _features(self, observation: Tensor, return_so_far: Tensor) -> Tensor:
        features = observation.to(self.weight.dtype)
        if self.return_scale is None:
            return features
        level = (return_so_far / self.return_scale).view(-1, *[1] * (features.ndim - 1))
        return torch.cat([features, features * level.to(features.dtype)], -1)

    def forward(self, observation: Tensor, return_so_far: Tensor) -> Tensor:
        return self._features(observation, return_so_far) @ self.weight

    def _inputs_read(self) -> tuple[str, ...]:
        return _reads_return(self, self.return_scale)


class CategoricalPolicy(Policy):
    """Any network that maps a batch of observations to logits, as a policy."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, observation: Tensor, return_so_far: Tensor) -> Tensor:
        return self.network(observation)

    def _inputs_read(self) -> tuple[str, ...]:
        return _reads_return(self, None)


class _Tanh(nn.Tanh):
    def forward(self, input: Tensor) -> Tensor:
        # Compiled for a CPU, this form is three times as fast. It loses only the relative
        # precision of values near 0, which a hidden layer does not need.
        if torch.compiler.is_compiling() and input.is_cpu and input.dtype == torch.float32:
            return 2 * torch.sigmoid(2 * input) - 1
        return input.tanh()


class _Perceptron(nn.Sequential):
    def __init__(
        self, observation_size: int, outputs: int, hidden: Sequence[int], return_scale: float | None
    ) -> None:
        inputs = check_count("observation_size", observation_size) + (return_scale is not None)
        sizes = [inputs, *(check_count("hidden", size) for size in hidden)]
        layers: list[nn.Module] = []
        for before, after in itertools.pairwise(sizes):
            layers += [nn.Linear(before, after), _Tanh()]
        last = nn.Linear(sizes[-1], outputs)
        with torch.no_grad():  # Start close to uniform, so that every action gets tried.
            last.weight.mul_(0.1)
            last.bias.zero_()
        super().__init__(*layers, last)
        self.observation_size = observation_size
        self.return_scale = _check_scale(return_scale)

    def evaluate(self, observation: Tensor, return_so_far: Tensor) -> Tensor:
        inputs = observation.reshape(observation.shape[0], -1)
        if inputs.shape[1] != self.observation_size:
            raise ValueError(
                f"observation_size must be the environment's, {inputs.shape[1]}, "
                f"got {self.observation_size}"
            )
        if self.return_scale is not None:
            inputs = torch.cat([inputs, (return_so_far / self.return_scale).unsqueeze(1)], 1)
        return self(inputs.to(next(self.parameters()).dtype))


class MLPPolicy(Policy):
    """A tanh network over flattened observations, for discrete actions.

    Args:
        observation_size: The number of elements in one observation.
        num_actions: The number of actions.
        hidden: The sizes of the hidden layers.
        return_scale: Give the network the return so far, divided by this. A CVaR-optimal policy
            needs it in general.
    """

    def __init__(
        self,
        observation_size: int,
        num_actions: int,
        *,
        hidden: Sequence[int] = (64, 64),
        return_scale: float | None = None,
    ) -> None:
        super().__init__()
        outputs = check_count("num_actions", num_actions)
        self.network = _Perceptron(observation_size, outputs, hidden, return_scale)

    def forward(self, observation: Tensor, return_so_far: Tensor) -> Tensor:
        return self.network.evaluate(observation, return_so_far)

    def _inputs_read(self) -> tuple[str, ...]:
        return _reads_return(self, self.network.return_scale)


class GaussianPolicy(Policy):
    """Normal actions `[batch, action_size]`, with a network for the mean and a learnt spread.

    `std` is the initial standard deviation; the other arguments are those of `MLPPolicy`.
    """

    def __init__(
        self,
        observation_size: int,
        action_size: int,
        *,
        hidden: Sequence[int] = (64, 64),
        return_scale: float | None = None,
        std: float = 1.0,
    ) -> None:
        super().__init__()
        outputs = check_count("action_size", action_size)
        self.network = _Perceptron(observation_size, outputs, hidden, return_scale)
        log_std = math.log(check_number("std", std, above=0))
        self.log_std = nn.Parameter(torch.full((outputs,), log_std))

    def forward(self, observation: Tensor, return_so_far: Tensor) -> Tensor:
        mean = self.network.evaluate(observation, return_so_far)
        return torch.stack([mean, self.log_std.expand_as(mean)], 1)

    def _inputs_read(self) -> tuple[str, ...]:
        return _reads_return(self, self.network.return_scale)

    def _distribution(self, output: Tensor, mask: Tensor | None) -> Gaussian:
        return Gaussian(output)
