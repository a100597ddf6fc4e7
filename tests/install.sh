#!/usr/bin/env bash
# Installs the committed code from a wheel and from a git URL, each in a new environment outside
# the checkout, and uses it as the README does. The argument is the torch requirement.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
git clone -q "$root" clone
python3 -m pip wheel -q --no-deps -w wheels ./clone
awk '/^```/ { code = ($0 == "```python"); next } code' clone/README.md > example.py
rm -rf clone

for source in "file://$(echo "$scratch"/wheels/*.whl)" "git+file://localhost$root"; do
    python3 -m venv --clear env
    env/bin/pip install -q "${1:-torch}" "torchrisk @ $source"
    env/bin/python example.py
    env/bin/torchrisk list
    env/bin/pip install -q "torchrisk[recipes] @ $source"
    env/bin/torchrisk run betting --quick
done
