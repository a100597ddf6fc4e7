"""A stochastic shortest path past hazards."""

from collections.abc import Sequence

import torch

from torchrisk._checks import check_number
from torchrisk.envs._tabular import TabularMDP

_LAYOUT = (
    "......",
    "......",
    "S....G",
    ".9999.",
)
_MOVES = ((-1, 0), (0, 1), (1, 0), (0, -1))


class HazardGrid(TabularMDP):
    """Walk to the goal on slippery ground, where the short way passes the hazards.

    Each step has reward -1, and a step taken from a hazard has that hazard's cost. The actions are
    up, right, down and left. State `row * width + column` is that cell.

    Args:
        layout: Rows of equal length: `S` is the start, `G` the goal, `.` open ground, `#` a wall
            and a digit a hazard of that cost.
        slip: The chance of moving sideways instead, to either side alike.
        horizon: The most steps in an episode.
    """

    def __init__(
        self, layout: Sequence[str] = _LAYOUT, *, slip: float = 0.1, horizon: int = 30
    ) -> None:
        check_number("slip", slip, at_least=0, below=1)
        cells = "".join(layout)
        if (
            len({len(row) for row in layout}) != 1
            or (cells.count("S"), cells.count("G")) != (1, 1)
            or not set(cells) <= set("SG.#0123456789")
        ):
            raise ValueError(
                f"layout must be equal rows of '.', '#' and digits with one S and one G, "
                f"got {layout!r}"
            )
        height, width = len(layout), len(layout[0])
        transitions = torch.zeros(len(cells), len(_MOVES), len(cells))
        for state in range(len(cells)):
            for direction, (down, right) in enumerate(_MOVES):
                row, column = state // width + down, state % width + right
                is_open = 0 <= row < height and 0 <= column < width and layout[row][column] != "#"
                target = row * width + column if is_open else state
                for turn, chance in ((0, 1 - slip), (1, slip / 2), (3, slip / 2)):
                    transitions[state, (direction + turn) % 4, target] += chance
        hazards = torch.tensor([float(cell) if cell.isdigit() else 0.0 for cell in cells])
        super().__init__(
            transitions,
            -torch.ones(len(cells), len(_MOVES)),
            costs=hazards.unsqueeze(1).expand(-1, len(_MOVES)),
            start=cells.index("S"),
            terminal=cells.index("G"),
            horizon=horizon,
        )
        self.layout = tuple(layout)
