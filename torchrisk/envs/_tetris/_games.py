"""Feeds the Tetris kernel from a pool of threads, and returns what the tensor path would."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

from torchrisk.envs._tetris import _kernel as kernel
from torchrisk.envs._tetris._env import Tetris
from torchrisk.envs._tetris._simd import LANES
from torchrisk.episodes._records import Episodes, RolloutRequest, Trajectories
from torchrisk.episodes._tilts import TransitionTilt, mixture_log_ratio
from torchrisk.policies import LinearSoftmaxPolicy

_TASKS_PER_THREAD = 8
_MAX_GAMES_PER_TASK = 256


def kernel_rules(env: Tetris) -> tuple[Any, ...]:
    def blocked(table: torch.Tensor, fill: int) -> np.ndarray:
        padding = (0, 0, 0, -env.num_actions % LANES)
        table = torch.nn.functional.pad(table, padding, value=fill).unflatten(1, (-1, LANES))
        return table.transpose(2, 3).contiguous().numpy()

    too_tall = env.height + 1
    blocks = ((env._heights <= 4).sum(1) + LANES - 1) // LANES
    tables = blocked(env._cells, 0), blocked(env._bottoms, too_tall)
    return *tables, blocked(env._heights.unsqueeze(-1), too_tall), blocks.numpy(), env.height


def kernel_vectors(env: Tetris) -> tuple[np.ndarray, ...]:
    """Room for the boards, lines, features, logits and odds of one piece's placements."""

    def aligned(rows: int, dtype: torch.dtype) -> np.ndarray:
        # torch aligns its storage to a cache line, which NumPy does not.
        return torch.zeros(-(-env.num_actions // LANES) * rows * LANES, dtype=dtype).numpy()

    ints = [aligned(rows, torch.int32) for rows in (env.width, 1)]
    return *ints, *(aligned(rows, torch.float32) for rows in (kernel.FEATURES, 1, 1))


def play_games(env: Tetris, policy: LinearSoftmaxPolicy, request: RolloutRequest) -> Episodes:
    games, tilt, entropy, record = request.episodes, request.tilt, request.entropy, request.record
    assert tilt is None or isinstance(tilt, TransitionTilt)
    rules, weights = kernel_rules(env), policy.weight.detach().float().numpy()
    if not (np.abs(weights) < 1e20).all():
        raise FloatingPointError(f"policy weights must be finite and below 1e20, got {weights}")
    scores = env._scores.double().numpy()
    omega, share = (0.0, 0.0) if tilt is None else (float(tilt.omega), float(tilt.share))
    settings = (env.horizon, bool(request.greedy), bool(entropy), omega, share)
    streams = np.random.SeedSequence(request.seed).generate_state(games, np.uint64)
    steps = env.horizon if record else 0
    output = (
        np.zeros((games, kernel.TOTALS)),
        np.zeros((games, env.width + 1), np.int32),
        np.zeros((games, steps + 1, env.width + 1), np.int32),
        np.zeros((games, steps), np.int64),
        np.zeros((games, steps), np.float32),
    )
    threads = torch.get_num_threads()
    size = min(-(-games // (threads * _TASKS_PER_THREAD)), _MAX_GAMES_PER_TASK)

    def task(first: int) -> None:
        part = slice(first, first + size)
        board = torch.zeros(env.width, dtype=torch.int32).numpy()
        work = (kernel_vectors(env), board, np.zeros(len(env.pieces)))
        rows = tuple(array[part] for array in output)
        kernel.play_games(rules, weights, scores, settings, streams[part], work, rows)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(task, range(0, games, size)))

    totals, final_state, states, actions, so_far = map(torch.from_numpy, output)
    totals = totals.to(torch.promote_types(policy.weight.dtype, torch.float32))
    trajectories = Trajectories(states=states, actions=actions, returns_so_far=so_far)
    return Episodes(
        returns=totals[:, kernel.RETURN].to(env._scores.dtype).contiguous(),
        costs=None,
        lengths=torch.from_numpy(output[0][:, kernel.LENGTH]).long(),
        truncated=totals[:, kernel.ENDED] == 0,
        log_prob=totals[:, kernel.LOG_PROB],
        final_state=final_state,
        entropy=totals[:, kernel.ENTROPY] if entropy else None,
        log_ratio=None if tilt is None else mixture_log_ratio(totals[:, kernel.LOG_TILT], share),
        trajectories=trajectories if record else None,
        _slopes=totals[:, kernel.SLOPES :].unflatten(1, (2, -1)),
    )
