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
MARKS = {  # That page says that its runs are too short.
    "constraints.md": [pytest.mark.filterwarnings("ignore:The risk limit is not met")]
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=MARKS.get(page.name, ())) for page in PAGES]
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(program(page), page.name, "exec"), {"__name__": "__main__"})
