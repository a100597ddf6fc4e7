"""A `Network` as a few NumPy operations, for simulators that step a few episodes at a time.

At that size a torch call costs several times its arithmetic.
"""

import numpy as np
import torch
from torch import Tensor, nn

from torchrisk.policies._inputs import MOST_DEVIATIONS
from torchrisk.policies._network import COST_COLUMNS, RAMP_SLOPE, RETURN_COLUMNS, Network


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


class FrozenNetwork:
    """The network's present function, for episodes that are all at the same step."""

    @staticmethod
    def supports(network: Network) -> bool:
        flat = network.indexed or (len(network.shape) == 1 and network.parts is None)
        return flat and network.clock.is_cpu and network.clock.dtype == torch.float32

    @torch.no_grad()
    def __init__(self, network: Network) -> None:
        progress, first = network.progress, network.head[1].get_parameter("weight")
        by_step = first.new_zeros(len(network.clock), first.shape[1])
        self.table = None
        if isinstance(network.encoder, nn.Sequential):
            standardizer, layer = network.encoder.children()
            self.mean, self.gain = map(_array, map(standardizer.get_buffer, ("mean", "gain")))
            self.first = _array(layer.get_parameter("weight").T)
            by_step += layer.get_parameter("bias")
        else:
            self.table = _array(network.encoder.get_parameter("weight"))
        # The total itself is one more ramp, with no ends.
        self.offset, self.low, self.high = np.insert(
            _array(network.ramps), 0, [0, -np.inf, np.inf], axis=1
        )
        self.slopes = np.array([1] + [RAMP_SLOPE] * network.ramps.shape[1], dtype=np.float32)
        self.totals = []
        if progress is not None:
            by_step += network.clock @ progress.weight.T[-2:] + progress.bias
            shown = (network.return_state, RETURN_COLUMNS), (network.cost_state, COST_COLUMNS)
            for index, (state, columns) in enumerate(shown):
                if state.gain:
                    weight = _array(progress.weight.T[columns])
                    self.totals.append((index, _array(state.break_even), float(state.gain), weight))
        self.by_step = _array(by_step)
        layers = [layer for layer in network.head if isinstance(layer, nn.Linear)]
        self.layers = [(_array(layer.weight.T), _array(layer.bias)) for layer in layers]

    def __call__(self, observation: np.ndarray, totals: np.ndarray, step: int) -> np.ndarray:
        """`totals` is `[2, episodes]`: the return so far and the cost so far."""
        step = min(step, len(self.by_step) - 1)
        if self.table is None:
            standard = (observation - self.mean) * self.gain
            hidden = (
                np.minimum(np.maximum(standard, -MOST_DEVIATIONS), MOST_DEVIATIONS) @ self.first
            )
        else:
            hidden = self.table[observation]
        hidden += self.by_step[step]
        for index, break_even, gain, weight in self.totals:
            total = np.arcsinh((totals[index, :, None] - break_even[step]) * gain)
            ramps = total * self.slopes + self.offset
            hidden += np.minimum(np.maximum(ramps, self.low), self.high) @ weight
        for weight, bias in self.layers:
            half = hidden / 2
            hidden = (half + half * np.tanh(half)) @ weight + bias  # SiLU, which cannot overflow.
        return hidden
