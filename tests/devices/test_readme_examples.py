"""The README's examples, cut short, on a device."""

import ast
import re
from contextlib import nullcontext
from itertools import islice
from pathlib import Path

import pytest
import torch

from tests.strict_device import quiet_trainer

README = (Path(__file__).parents[2] / "README.md").read_text()
EXAMPLES = re.findall(r"^```python\n(.*?)^```", README, re.DOTALL | re.MULTILINE)


def shortened(source):
    tree = ast.parse(re.sub(r"env_steps=[\d_]+", "env_steps=500", source))
    for loop in ast.walk(tree):
        if isinstance(loop, ast.For):
            loop.iter = ast.parse(f"islice({ast.unparse(loop.iter)}, 5)", mode="eval").body
    return ast.unparse(tree)


@pytest.mark.parametrize("source", EXAMPLES, ids=map(str, range(len(EXAMPLES))))
def test_an_example_learns_what_it_does_on_the_cpu(same_as_cpu, stand_in, source, monkeypatch):
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):  # Restored after `seed_everything`.
        monkeypatch.setenv(name, "0")

    def run(device):
        monkeypatch.setattr("lightning.Trainer", lambda **options: quiet_trainer(device, **options))
        scope = {"islice": islice}
        with nullcontext() if "Trainer(" in source else torch.device(device):
            exec(shortened(source), scope)
        modules = [each for each in scope.values() if isinstance(each, torch.nn.Module)]
        tensors = [each for each in scope.values() if isinstance(each, torch.Tensor)]
        return tensors + [parameter for module in modules for parameter in module.parameters()]

    assert same_as_cpu(run, atol=1e-3)
