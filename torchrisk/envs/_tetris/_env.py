"""Tetris as Tamar, Glassner and Mannor play it."""

import importlib.util
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk._checks import check_count, check_number
from torchrisk._device import on_host
from torchrisk._random import Noise
from torchrisk.envs._base import TiltableEnv, Transition
from torchrisk.envs._tetris import _features as bits
from torchrisk.episodes._records import Episodes, RolloutRequest
from torchrisk.episodes._tilts import TransitionTilt
from torchrisk.policies import LinearSoftmaxPolicy, Policy
from torchrisk.policies._base import policy_inputs


def _by_column(table: Tensor, *index: Tensor) -> Tensor:
    return table.movedim(-1, 0).contiguous()[:, *index]  # type: ignore[index]


def _boards(state: Tensor) -> Tensor:
    return _by_column(state)[:-1]


class Tetris(TiltableEnv):
    """Choose a rotation and a column for each piece, which then drops straight.

    Pieces are uniform and independent. A placement that overflows the board is masked, and the
    game ends when none is left. The state is `[batch, width + 1]`: each column as a bit mask, the
    floor being bit 0, then the index of the piece in hand. The observation is the eight features
    of every placement, `[batch, actions, 8]`, taken after lines are cleared.

    Args:
        width: Columns, from 4 to 64.
        height: Rows, from 4 to 28.
        pieces: The pieces in play, by letter.
        scores: The reward for clearing one, two, three and four lines at once.
        horizon: The most moves in a game.

    Attributes:
        FEATURES: The features' names, in order.
        THIERY_SCHERRER_WEIGHTS: Thiery and Scherrer's weights for greedy play.
    """

    FEATURES = (
        "landing height",
        "eroded cells",
        "row transitions",
        "column transitions",
        "holes",
        "wells",
        "hole depth",
        "rows with holes",
    )
    THIERY_SCHERRER_WEIGHTS = (-12.63, 6.60, -9.22, -19.77, -13.08, -10.49, -1.61, -24.04)

    _cells: Tensor
    _bottoms: Tensor
    _heights: Tensor
    _scores: Tensor

    def __init__(
        self,
        *,
        width: int = 10,
        height: int = 20,
        pieces: str = "OISZTLJ",
        scores: Sequence[float] = (1, 4, 8, 16),
        horizon: int = 1000,
    ) -> None:
        super().__init__(horizon=horizon)
        self.width = check_count("width", width, at_least=4, at_most=64)
        self.height = check_count("height", height, at_least=4, at_most=28)
        if not pieces or not set(pieces) <= set(bits.PIECES):
            raise ValueError(f"pieces must be letters of {''.join(bits.PIECES)!r}, got {pieces!r}")
        if len(scores) != 4:
            raise ValueError(f"scores must be four numbers, for one to four lines, got {scores!r}")
        self.pieces = pieces
        tables = bits.placement_tables(pieces, width)
        self.num_actions = tables.heights.shape[1]
        for name, table in tables._asdict().items():
            # Stored in the order in which `_by_column` reads it.
            self._constant(f"_{name}", _by_column(table).movedim(0, -1))
        self._constant("_scores", torch.tensor([0, *(check_number("scores", s) for s in scores)]))

    def _placements(self, *index: Tensor) -> bits.Placements:
        cells, bottoms = (_by_column(table, *index) for table in (self._cells, self._bottoms))
        return bits.Placements(cells, bottoms, self._heights[index])

    def reset(self, noise: Noise) -> Tensor:
        piece = noise.integers(len(self.pieces), 1).int()
        return torch.nn.functional.pad(piece, (self.width, 0))

    def observe(self, state: Tensor) -> Tensor:
        return bits.features(_boards(state)[..., None], self._placements(state[:, -1]), self.height)

    def action_mask(self, state: Tensor) -> Tensor:
        piece = state[:, -1]
        rows = bits.landing_rows(_boards(state)[..., None], _by_column(self._bottoms, piece))
        return rows + self._heights[piece] <= self.height

    def _drop(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        piece = self._placements(state[:, -1], action)
        board, _, lines, _ = bits.drop(_boards(state), piece, self.height)
        return board.T, self._scores[lines]

    def step(self, state: Tensor, action: Tensor, noise: Noise) -> Transition:
        board, reward = self._drop(state, action)
        state = torch.cat([board, noise.integers(len(self.pieces), 1).int()], 1)
        return Transition(state, reward, ~self.action_mask(state).any(1))

    def successors(self, state: Tensor, action: Tensor) -> tuple[Transition, Tensor]:
        board, reward = self._drop(state, action)
        shape = (len(state), len(self.pieces))
        pieces = torch.arange(shape[1], dtype=torch.int32, device=state.device).expand(shape)
        states = torch.cat([board.unsqueeze(1).expand(*shape, -1), pieces.unsqueeze(-1)], -1)
        over = ~self.action_mask(states.flatten(0, 1)).any(1).view(shape)
        outcomes = Transition(states, reward.unsqueeze(1).expand(shape), over)
        return outcomes, reward.new_full(shape, 1 / shape[1])

    def value_function(self, policy: Policy, *, cost: bool = False) -> Callable[[Tensor], Tensor]:
        """The policy's largest logit among the legal placements, as in the paper."""
        if cost:
            raise ValueError("cost=True needs an environment with costs, and Tetris has none")

        def value(state: Tensor) -> Tensor:
            zeros = self._scores.new_zeros(len(state))
            logits = policy(*policy_inputs(policy, self.observe(state), zeros, zeros, zeros.long()))
            return logits.masked_fill(~self.action_mask(state), -math.inf).amax(1)

        return value

    def make_policy(self, **options: Any) -> LinearSoftmaxPolicy:
        """A `LinearSoftmaxPolicy` of the features, with these options and weights of zero."""
        return LinearSoftmaxPolicy(len(self.FEATURES), **options).to(self.device)

    def fused_rollout(self, policy: Policy, request: RolloutRequest) -> Episodes | None:
        """Whole games in a numba kernel, for a plain `LinearSoftmaxPolicy` on the CPU."""
        tilt = request.tilt
        # Exact types, since a subclass may change the rules that the kernel has built in.
        if (
            type(self) is Tetris
            and type(policy) is LinearSoftmaxPolicy
            and policy.return_scale is None
            and policy.weight.shape == (len(self.FEATURES),)
            and on_host(policy.weight)
            and self.device.type == "cpu"
            and (tilt is None or (isinstance(tilt, TransitionTilt) and tilt.value is None))
            and importlib.util.find_spec("numba") is not None
        ):
            from torchrisk.envs._tetris._games import play_games

            return play_games(self, policy, request)
        return None

    def render(self, state: Tensor) -> str:
        """One game's state, `[width + 1]`, as text."""
        if state.shape != (self.width + 1,):
            raise ValueError(f"state must have shape [{self.width + 1}], got {list(state.shape)}")
        *columns, piece = state.tolist()
        rows = [
            "|" + "".join(".#"[column >> row & 1] for column in columns) + "|"
            for row in reversed(range(self.height))
        ]
        return "\n".join([f"piece {self.pieces[piece]}", *rows, "+" + "-" * self.width + "+"])
