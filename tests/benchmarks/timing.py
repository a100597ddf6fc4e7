"""Interleaved timing and peak-memory measurement for the benchmark scripts."""

import ctypes
import statistics
import time
from pathlib import Path


def interleaved(*functions, seconds=2.0, at_least=7, clock=time.perf_counter):
    """The median time of each function, called in turn so that drift hits all alike."""
    for function in functions:
        function()
    times = [[] for _ in functions]
    deadline = time.perf_counter() + seconds
    while time.perf_counter() < deadline or len(times[0]) < at_least:
        for function, record in zip(functions, times, strict=True):
            start = clock()
            function()
            record.append(clock() - start)
    return [statistics.median(record) for record in times]


def _status(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def peak_bytes(function):
    """How far resident memory rises during a call (Linux, glibc)."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    function()
    return _status("VmHWM") - before
