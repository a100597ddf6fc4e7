"""What a strict device refuses, and what it counts."""

import sys
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

_PACKAGE = f"{Path(__file__).parents[2] / 'torchrisk'}/"
_NOT_ON_APPLE = {"special_log_ndtr", "special_ndtri"}
_NO_LAUNCH = {
    "_local_scalar_dense",
    "_reshape_alias",
    "as_strided",
    "empty",
    "empty_strided",
    "is_set_to",
    "record_stream",
    "resize_",
    "set_",
    "unfold",
    "view",
    "view_as_real",
}
# The host waits for these, to learn a value or the size of the result.
_READS = {
    "_local_scalar_dense",
    "_unique2",
    "bincount",
    "equal",
    "masked_select",
    "nonzero",
    "unique_consecutive",
    "unique_dim",
}
# Other operators take a CPU tensor of no dimensions as a number.
_NO_CPU_SCALARS = {
    "addmm",
    "cat",
    "gather",
    "index_add",
    "index_copy",
    "index_select",
    "mm",
    "scatter",
    "scatter_add",
    "searchsorted",
}


class Operand(NamedTuple):
    name: str
    place: str  # "device", "cpu", or "number" for a Python number.
    dtype: str
    ndim: int
    written: bool


def parse_operands(described):
    rows = (operand.split(":") for operand in described.split(",")[:-1])
    return [Operand(*words, int(ndim), written == "1") for *words, ndim, written in rows]


def refusal(device, operator, operands):
    """The error that a real device would give, or None."""
    if device == "mps" and operator in _NOT_ON_APPLE:
        return f"The operator aten::{operator} is not implemented for the MPS device"
    if device == "mps" and any(o.place == "device" and o.dtype == "Double" for o in operands):
        return "Cannot convert a MPS Tensor to float64 dtype"
    if device == "mps" and operator == "copy_":
        to, source = operands
        if to.dtype == "Double" and source.place == "device":
            return "Cannot copy from MPS straight into float64. Use .cpu() first"
    # As on Apple's GPUs, and on CUDA up to torch 2.9.
    if operator == "kthvalue" and sys.modules["torch"].are_deterministic_algorithms_enabled():
        return "kthvalue does not have a deterministic implementation"
    if operator == "copy_" or operator.startswith("_foreach"):
        return None
    for name, place, _, ndim, written in operands:
        if (
            place == "cpu"
            and name != "indices"
            and (ndim or written or operator in _NO_CPU_SCALARS)
        ):
            return (
                f"Expected all tensors to be on the same device, but {operator}'s {name} is on cpu"
            )
    return None


@dataclass
class Counts:
    """Launches by operator, and transfers by the line of the library that caused them."""

    launches: Counter = field(default_factory=Counter)
    reads: Counter = field(default_factory=Counter)
    uploads: Counter = field(default_factory=Counter)


_open_counts = []


@contextmanager
def counting():
    _open_counts.append(Counts())
    try:
        yield _open_counts[-1]
    finally:
        _open_counts.pop()


def _calling_line():
    frame = sys._getframe()
    while frame and not frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    if frame is None:
        return "outside torchrisk"
    return f"{frame.f_code.co_filename.removeprefix(_PACKAGE)}:{frame.f_lineno}"


def count(operator, operands):
    for counts in _open_counts:
        masked = any(o.name == "indices" and o.dtype == "Bool" for o in operands)
        if operator in _READS or masked or (operator == "copy_" and operands[0].place != "device"):
            counts.reads[_calling_line()] += 1
        elif operator == "copy_" and operands[1].place != "device":
            counts.uploads[_calling_line()] += 1
        if operands and operator not in _NO_LAUNCH:
            on_cpu = operator.startswith("_foreach") and operands[0].place == "cpu"
            counts.launches.update([] if on_cpu else [operator])
