"""The version of what torchrisk stores: checkpoints, optimizer states and run configurations."""

from typing import Any

FORMAT_VERSION = 1


def check_format(version: Any) -> None:
    if version != FORMAT_VERSION:
        raise ValueError(
            f"the saved state must have torchrisk format {FORMAT_VERSION}, got {version!r}; "
            "if a later release wrote it, upgrade torchrisk"
        )
