import gc
import logging
import os
import sys

import lightning
import pytest
import torch
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # For the processes that tests start.
os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
torch.set_num_threads(1)
gc.set_threshold(50_000)  # Imports and tracing make many objects and little garbage.
logging.getLogger(lightning.pytorch.__name__).setLevel(logging.WARNING)
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")

NEEDS_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")


def pytest_configure(config):
    advice = "lightning.fabric.utilities.warnings.PossibleUserWarning"
    config.addinivalue_line("filterwarnings", f"ignore::{advice}")


def pytest_collection_finish():
    gc.freeze()  # Or each full collection, which some libraries ask for, visits every module.


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(
    params=[
        "cpu",
        "accelerator path",
        pytest.param("cuda", marks=[pytest.mark.real_device, NEEDS_CUDA]),
    ]
)
def device(request, monkeypatch):
    """Each code path: the CPU's own, an accelerator's run on the CPU, and CUDA's."""
    if request.param == "accelerator path":
        monkeypatch.setattr("torchrisk._device._HOST_PATHS", False)
        return "cpu"
    return request.param
