"""A `Network` as a few NumPy operations, for simulators that step a few episodes at a time.

At that size a torch call costs several times its arithmetic.
"""

import numpy as np
import torch
from torch import Tensor, nn

from torchrisk.policies._network import MOST_DEVIATIONS, RAMP_SLOPE, Network


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


class FrozenNetwork:
    """The network's present function, for episodes that are all at the same step."""

    @staticmethod
    def supports(network: Network) -> bool:
        flat = network.indexed or len(network.shape) == 1
        return flat and network.clock.is_cpu and network.clock.dtype == torch.float32

    @torch.no_grad()
    def __init__(self, network: Network) -> None:
        low, high, on_target = network.ramps
        of_paces, of_ramps, of_clock = network.progress.weight.T.split([2, 2 * len(low), 2])
        of_ramps = of_ramps.unflatten(0, (2, -1))
        by_step = network.clock @ of_clock + network.progress.bias
        self.table = None
        if isinstance(network.encoder, nn.Sequential):
            standardizer, layer = network.encoder.children()
            self.mean, self.gain = map(_array, map(standardizer.get_buffer, ("mean", "gain")))
            self.first = _array(layer.get_parameter("weight").T)
            by_step += layer.get_parameter("bias")
        else:
            self.table = _array(network.encoder.get_parameter("weight"))
        # The pace itself is one more ramp, with no ends.
        self.slopes = np.array([1] + [RAMP_SLOPE] * len(low), dtype=np.float32)
        self.low, self.high = np.insert(_array(low), 0, -np.inf), np.insert(_array(high), 0, np.inf)
        self.paces = []
        for index, pace in enumerate((network.return_pace, network.cost_pace)):
            if pace.gain:
                by_step -= on_target @ of_ramps[index]
                weight = torch.cat([of_paces[index, None], of_ramps[index]])
                self.paces.append((index, _array(pace.par), float(pace.gain), _array(weight)))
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
        for index, par, gain, weight in self.paces:
            ramps = np.arcsinh((totals[index, :, None] - par[step]) * gain) * self.slopes
            hidden += np.minimum(np.maximum(ramps, self.low), self.high) @ weight
        for weight, bias in self.layers:
            half = hidden / 2
            hidden = (half + half * np.tanh(half)) @ weight + bias  # SiLU, which cannot overflow.
        return hidden
