"""Compile `device.cpp` against the installed torch, once."""

import hashlib
import importlib.metadata
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

SOURCE = Path(__file__).with_name("device.cpp")
FITTED_TORCH = "2.13"  # The device implements interfaces that change between releases.


def _torch_folder():
    return Path(importlib.util.find_spec("torch").origin).parent


def _compiler():
    return shutil.which(os.environ.get("CXX", "c++"))


@cache
def why_unavailable():
    """Why there can be no strict device here, or None."""
    version = importlib.metadata.version("torch")
    if sys.platform != "linux":
        return "the strict devices need Linux"
    if not version.startswith(f"{FITTED_TORCH}."):
        return f"the strict devices fit torch {FITTED_TORCH}, not {version}"
    if any((_torch_folder() / f"lib/libtorch_{gpu}.so").exists() for gpu in ("cuda", "hip", "xpu")):
        return f"the strict devices need a CPU-only build of torch, not {version}"
    if not _compiler():
        return "the strict devices need a C++ compiler"
    return None


def built_library():
    import fcntl

    torch = _torch_folder()
    identity = f"{torch} {importlib.metadata.version('torch')} {SOURCE.read_text()}"
    folder = Path(tempfile.gettempdir(), f"torchrisk-strict-device-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    library = folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:16]}.so"
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not library.exists():
            partial = library.with_suffix(".partial")
            options = ["-std=c++20", "-O0", "-shared", "-fPIC", f"-I{torch}/include"]
            linking = [f"-L{torch}/lib", f"-Wl,-rpath,{torch}/lib", "-ltorch_cpu", "-lc10"]
            subprocess.run([_compiler(), *options, SOURCE, "-o", partial, *linking], check=True)
            partial.replace(library)
    return library
