"""Strict stand-ins for accelerators, on a CPU-only torch.

`STRICT_DEVICE=mps` in the environment gives a test or benchmark Apple's device, which
`lightning.Trainer()` picks by itself, and `STRICT_DEVICE=gpu` one that behaves like CUDA. So does
`install`, if it is called before torch is imported. A process can have only one of them.

The CPU's kernels compute the values. The device refuses what real ones refuse, and counts launches
and transfers. It shows nothing of real kernels' speed or rounding, of Inductor, of CUDA graphs or
of NCCL.

    with strict_device.counting() as counts:
        loss(samples.to("gpu")).backward()
    print(counts.launches.total(), counts.reads)
"""

from tests.strict_device.backend import DEVICES, install, quiet_trainer
from tests.strict_device.build import why_unavailable
from tests.strict_device.rules import counting

__all__ = ["DEVICES", "counting", "install", "quiet_trainer", "why_unavailable"]
