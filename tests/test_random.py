import torch

from torchrisk.envs import Noise


def test_a_parallel_scan_cannot_draw_a_masked_action(monkeypatch):
    """Its sums may rise by a rounding error over a zero. Here the error is large, to be met."""
    exact = torch.Tensor.cumsum
    errors = torch.tensor([0.05, 0, 0.05, -0.05, 0, 0.05])
    monkeypatch.setattr(torch.Tensor, "cumsum", lambda self, dim: exact(self, dim) + errors)
    monkeypatch.setattr("torchrisk._device._HOST_PATHS", False)
    chances = torch.tensor([0, 0.5, 0, 0, 0.5, 0]).expand(1000, -1)
    assert Noise(1000, seed=0).categorical(chances).unique().tolist() == [1, 4]
