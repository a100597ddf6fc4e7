"""The strict devices refuse and count what they claim to, so that other tests here can fail."""

import pytest
import torch

pytestmark = pytest.mark.usefixtures("stand_in")


def test_tensors_and_generators_of_the_cpu_are_refused(device):
    here = torch.ones(3, device=device)
    assert (here + torch.tensor(1.0)).device.type == device
    with pytest.raises(RuntimeError, match="same device"):
        here + torch.ones(3)
    with pytest.raises(RuntimeError, match="generator"):
        torch.rand(3, device=device, generator=torch.Generator())
    with pytest.raises(TypeError, match="numpy"):
        here.numpy()


def test_apple_alone_lacks_float64_and_two_operators(device):
    here = torch.full((3,), 0.5, device=device)
    widenings = (torch.Tensor.double, lambda x: x.to("cpu", torch.float64))
    for operator in (*widenings, torch.special.ndtri, torch.special.log_ndtr):
        if device == "mps":
            with pytest.raises(RuntimeError, match="MPS"):
                operator(here)
        else:
            assert operator(here).isfinite().all()


def test_launches_and_transfers_are_counted(device, counting):
    samples = torch.randn(100, device=device, requires_grad=True)
    with counting() as counts:
        samples.topk(5).values.mean().backward()
    assert (counts.launches.total(), counts.reads.total(), counts.uploads.total()) == (6, 0, 0)
    for read in (torch.Tensor.cpu, lambda x: x.sum().item(), lambda x: x[x > 0]):
        with counting() as counts:
            read(samples)
        assert counts.reads
    with counting() as counts:
        torch.ones(3).to(device)
    assert (counts.reads.total(), counts.uploads.total()) == (0, 1)


def test_views_cross_the_edge_of_inference_mode(device):
    normal = torch.ones(3, device=device)
    with torch.inference_mode():
        view, fresh = normal[1:], normal + 1
    assert (view.is_inference(), fresh[1:].is_inference()) == (False, True)


def test_a_saved_tensor_returns_to_its_device(device, tmp_path):
    torch.save(torch.arange(3.0, device=device), tmp_path / "tensor.pt")
    loaded = torch.load(tmp_path / "tensor.pt")
    assert (loaded.device.type, loaded.tolist()) == (device, [0, 1, 2])


def test_the_trainer_is_on_the_device(device, trainer):
    assert trainer().strategy.root_device.type == device
