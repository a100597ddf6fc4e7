"""The version of what torchrisk stores: checkpoints, optimizer states and run configurations."""

from typing import Any

FORMAT_VERSION = 3


def check_format(version: Any) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"the saved state must have torchrisk format 1 to {FORMAT_VERSION}, "
            f"got {version!r}; if a later release wrote it, upgrade torchrisk"
        )
