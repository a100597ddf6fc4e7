import os

# This runs before any test or benchmark imports torch.
if device := os.environ.get("STRICT_DEVICE"):
    from tests.strict_device import install

    install(device)
