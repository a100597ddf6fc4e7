"""Every test in this folder runs on both strict devices, and on a real GPU if there is one.

`STRICT_DEVICE=mps pytest tests/devices`, or `gpu`, runs them on that device alone and in pytest's
own process, which starts sooner and allows a debugger.
"""

import os
from functools import partial

import pytest
import torch
from torch.testing import assert_close

from tests import strict_device
from tests.strict_device.relay import Relay

INSTALLED = os.environ.get("STRICT_DEVICE")
RELAYS = pytest.StashKey[dict]()


def _strict(name):
    reason = strict_device.why_unavailable()
    marks = [
        pytest.mark.strict_device(name),
        pytest.mark.xdist_group(f"strict-{name}"),  # One process for each device.
        pytest.mark.skipif(bool(reason), reason=reason or ""),
    ]
    return pytest.param(name, id=f"strict-{name}", marks=marks)


def _real():
    name = "cuda" if torch.cuda.is_available() else "mps"
    absent = pytest.mark.skipif(not getattr(torch, name).is_available(), reason="needs a GPU")
    return pytest.param(name, id="real", marks=[pytest.mark.real_device, absent])


@pytest.fixture(
    autouse=True,
    params=[_strict(INSTALLED)] if INSTALLED else [*map(_strict, strict_device.DEVICES), _real()],
)
def device(request):
    """The name of the device: "mps", "gpu" or "cuda"."""
    return request.param


@pytest.fixture
def same_as_cpu(device):
    """Checks that `compute(device)` gives the tensors and numbers that `compute("cpu")` does.

    It returns the device's result. Dtypes may differ, since a device may lack float64. Draw inputs
    on the CPU and move them: a real device makes other numbers from the same seed.
    """

    def check(compute, *, rtol=1e-4, atol=1e-5):
        results = []
        for place in (device, "cpu"):
            torch.manual_seed(0)
            results.append(compute(place))
        unchecked = {"check_device": False, "check_dtype": False}
        assert_close(*map(_on_cpu, results), rtol=rtol, atol=atol, equal_nan=True, **unchecked)
        return results[0]

    return check


def _on_cpu(result):
    return torch.utils._pytree.tree_map_only(torch.Tensor, torch.Tensor.cpu, result)


@pytest.fixture
def stand_in():
    """Skips on a real device, for tests that need the CPU's random numbers or rounding."""
    if not INSTALLED:
        pytest.skip("needs a strict device")


@pytest.fixture
def counting(stand_in):
    """`with counting() as counts:` fills `counts.launches`, `.reads` and `.uploads`."""
    return strict_device.counting


@pytest.fixture
def trainer(device):
    """`trainer(**options)` is a quiet `lightning.Trainer` on the device."""
    return partial(strict_device.quiet_trainer, device)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item, nextitem):
    mark = item.get_closest_marker("strict_device")
    if not mark or INSTALLED or strict_device.why_unavailable():
        return None
    (name,) = mark.args
    relays = item.config.stash.setdefault(RELAYS, {})
    if name not in relays or relays[name].crashed:
        files = {each.path for each in item.session.items if each.get_closest_marker(mark.name)}
        relays[name] = Relay(item.config, name, sorted(files))
        item.config.add_cleanup(relays[name].close)
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    item.session._setupstate.teardown_exact(nextitem)
    for report in relays[name].run(item):
        item.ihook.pytest_runtest_logreport(report=report)
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
    return True
