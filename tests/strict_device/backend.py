"""Register a strict device with torch and Lightning."""

import ctypes
import platform
import sys
import types
from functools import partial

from tests.strict_device import rules
from tests.strict_device.build import built_library, why_unavailable

DEVICES = ("mps", "gpu")

_ONE_KERNEL = (
    "_foreach_add_.Scalar",
    "_foreach_addcdiv_.ScalarList",
    "_foreach_addcmul_.Scalar",
    "_foreach_div_.ScalarList",
    "_foreach_lerp_.Scalar",
    "_foreach_mul_.Scalar",
    "_foreach_mul_.Tensor",
    "_foreach_norm.Scalar",
    "_foreach_sqrt",
    "convolution",
    "convolution_backward",
    "copy_",
    "native_layer_norm",
    "native_layer_norm_backward",
)
_Inspector = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p, ctypes.c_char_p)
_held = {}  # What the C++ code points to must outlive the call that made it.


def _inspect(device, name, described):
    operator = name.decode().removeprefix("aten::")
    operands = rules.parse_operands(described.decode())
    rules.count(operator, operands)
    if refusal := rules.refusal(device, operator, operands):
        _held["refusal"] = ctypes.create_string_buffer(refusal.encode())
        return ctypes.addressof(_held["refusal"])
    return None


def install(device):
    """Give this process the strict `"mps"` or `"gpu"`. Call it before importing torch."""
    if device not in DEVICES:
        raise ValueError(f"device must be one of {DEVICES}, got {device!r}")
    if "torch" in sys.modules:
        raise RuntimeError("A strict device must be installed before torch is imported")
    if reason := why_unavailable():
        raise RuntimeError(reason)
    library = ctypes.CDLL(str(built_library()))
    _held["inspector"] = _Inspector(partial(_inspect, device))
    library.register_device(device == "mps", _held["inspector"])
    for operator in _ONE_KERNEL:
        library.register_as_one_kernel(operator.encode())
    if device == "mps":
        _pose_as_a_mac()
    else:
        _register_gpu_module(library)
    _register_serialization(device)


def _pose_as_a_mac():
    import torch

    platform.processor = lambda: "arm"  # Lightning asks.
    # torch's own does nothing in a build without MPS.
    torch.mps.manual_seed = lambda seed: torch.mps._get_default_mps_generator().manual_seed(seed)


def _register_gpu_module(library):
    import torch

    def get_rng_state(device=None):
        state = torch.get_rng_state()
        library.get_generator_state(ctypes.c_void_p(state.data_ptr()))
        return state

    def set_rng_state(state, device=None):
        library.set_generator_state(ctypes.c_void_p(state.data_ptr()))

    module = types.ModuleType("gpu")
    vars(module).update(
        is_available=lambda: True,
        is_initialized=lambda: True,
        current_device=lambda: 0,
        device_count=lambda: 1,
        _is_in_bad_fork=lambda: False,
        get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
        get_rng_state=get_rng_state,
        set_rng_state=set_rng_state,
        manual_seed_all=lambda seed: set_rng_state(torch.Generator().manual_seed(seed).get_state()),
    )
    torch.utils.rename_privateuse1_backend("gpu")
    torch._register_device_module("gpu", module)


def _register_serialization(device):
    import torch

    def tag(storage):
        return "gpu:0" if storage.device.type == "gpu" else None

    def restore(storage, location):
        if not location.startswith(device):
            return None
        return torch.empty(0, dtype=torch.uint8).set_(storage).to(device).untyped_storage()

    torch.serialization.register_package(5, tag, restore)  # Ahead of torch's own, from 10 on.


def quiet_trainer(device, **options):
    """A `lightning.Trainer` on any device, strict or real, which prints and saves nothing."""
    import lightning.pytorch as pl
    import torch

    class AnyDevice(pl.accelerators.CPUAccelerator):
        def setup_device(self, device):
            pass

    kind = torch.device(device).type
    if kind == "gpu":
        strategy = pl.strategies.SingleDeviceStrategy("gpu:0", accelerator=AnyDevice())
        defaults = {"strategy": strategy}
    else:
        defaults = {"accelerator": kind, "devices": 1}
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return pl.Trainer(**defaults | dict.fromkeys(quiet, False) | options)
