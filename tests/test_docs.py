"""The Python blocks of each page run in order, as one program."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def program(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if program(page)]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(program(page), page.name, "exec"), {"__name__": "__main__"})
