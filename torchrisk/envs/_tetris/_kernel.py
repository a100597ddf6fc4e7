"""Whole games of Tetris under a linear policy, one placement to each lane of a vector.

`_features.py` is the readable form of the same bit arithmetic. Placement tables are
laid out `[piece, block, column, lane]`, so that one load fetches a column of a block's placements.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from torchrisk.envs._tetris import _simd as v
from torchrisk.envs._tetris._simd import LANES

FEATURES = 8
# The columns of the per-game totals.
RETURN, LENGTH, ENDED, LOG_PROB, ENTROPY, LOG_TILT, SLOPES = range(7)
TOTALS = SLOPES + 2 * FEATURES
_ILLEGAL = np.float32(-1e30)


def _compile(function: Any) -> Any:
    # Without numba's runtime nothing can allocate, and no call pays for reference counts.
    options = {"nogil": True, "error_model": "numpy", "_nrt": False, "forceinline": True}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # No folder for the cache is writable.
        return njit(**options)(function)


@_compile
def _uniform(stream: Any) -> tuple[Any, float]:
    """SplitMix64: the next position of a game's own stream, and a number in [0, 1)."""
    stream = bits = np.uint64(stream) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return stream, ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@_compile
def _exp(x: Any) -> Any:
    """exp(x) for x <= 0, to single precision, and exactly 0 below -80."""
    scaled = v.maximum(x, -80.0) * 1.4426950408889634
    whole = v.to_ints(scaled - 0.5)
    t = (scaled - v.to_floats(whole)) * 0.6931471805599453
    series = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720))))))
    return series * v.from_bits(((whole + 127) << 23) & v.at_most(-80.0, x))


@_compile
def _clear_lines(boards: Any, base: int, width: int, full: Any) -> None:
    while v.any_lane(full):
        lowest = full & (0 - full)
        below = lowest - 1
        for row in range(base, base + width):
            column = v.load(boards, row)
            v.store(boards, row, (column & below) | ((column >> 1) & (below ^ -1)))
        full = (full ^ lowest) >> 1


@_compile
def _total(counts: Any) -> Any:
    """The sum of each lane's four bytes, which must be under 256."""
    return (counts * 0x01010101) >> 24


@_compile
def _column_terms(column: Any) -> tuple[Any, Any, Any, Any]:
    """The height, the holes, and as byte counts the filled runs and the cells over a hole."""
    tops = ((column << 1) | 1) & (column ^ -1)  # The floor belongs to the first run.
    # No two of these bits are neighbours, so rounding cannot raise the float's exponent.
    height = (v.to_bits(v.to_floats(tops)) >> 23) - 127
    holes = ((-1 << height) | column) ^ -1
    return height, holes, v.byte_counts(tops), v.byte_counts(column & (column + 1))


@_compile
def _store_shape(boards: Any, base: int, width: int, wall: Any, cells: Any, out: Any) -> None:
    """Store the six features of a block's boards alone, which hold `cells` cells each.

    Counting bits is the main cost without AVX-512. So columns go in pairs, and marks that two
    neighbours cannot both have in one row are counted together.
    """
    gaps = runs = heights = wells = depth = holed_rows = v.repeat(0)
    left, one = wall, v.load(boards, base)
    for c in range(0, width, 2):
        two = v.load(boards, base + c + 1) if c + 1 < width else wall
        right = v.load(boards, base + c + 2) if c + 2 < width else wall
        first, second = _column_terms(one), _column_terms(two)
        heights += first[0] + second[0]
        holed_rows |= first[1] | second[1]
        runs += _total(first[2] + second[2])
        depth += _total(first[3] + second[3])
        empty_one, empty_two = one ^ wall, two ^ wall
        gaps += _total(v.byte_counts((empty_one & left) | (empty_two & one)))
        sinking_one, sinking_two = empty_one & left & two, empty_two & one & right
        # Three rounds without a test settle most wells, and spare the mispredicted branches.
        while True:
            counts = v.repeat(0)
            for _ in range(3):
                counts += v.byte_counts(sinking_one | sinking_two)
                sinking_one = (sinking_one >> 1) & empty_one
                sinking_two = (sinking_two >> 1) & empty_two
            wells += _total(counts)
            if not v.any_lane(sinking_one | sinking_two):
                break
        left, one = two, right
    if width % 2:  # The wall stood in for the last column's partner.
        heights -= _column_terms(wall)[0]
        runs -= 1
    features, row = out
    v.store(features, row, v.to_floats(2 * gaps))
    v.store(features, row + 1, v.to_floats(2 * runs - width))
    v.store(features, row + 2, v.to_floats(heights - cells))
    v.store(features, row + 3, v.to_floats(wells))
    v.store(features, row + 4, v.to_floats(depth))
    v.store(features, row + 5, v.to_floats(_total(v.byte_counts(holed_rows))))


@_compile
def evaluate(rules: Any, weights: Any, board: Any, piece: int, work: Any) -> float:
    """Fill `work` with every placement's board, lines, features and logit; return the best."""
    cells, bottoms, heights, blocks, height = rules
    boards, lines, features, logits, _ = work
    width = len(board)
    wall = v.repeat((1 << height) - 1)
    best = v.repeat(_ILLEGAL)
    filled = 4
    for c in range(width):
        filled += v.bit_count(board[c])
    for block in range(blocks[piece]):
        table = piece * heights.shape[1] + block
        base = block * width
        row = eroded = cleared = v.repeat(0)
        for c in range(width):
            row = v.maximum(row, v.bit_length(board[c]) - v.load(bottoms, table * width + c))
        tall = v.load(heights, table)
        fits = v.at_most(row + tall, height)
        full = fits
        for c in range(width):
            column = ((v.load(cells, table * width + c) << row) & fits) | board[c]
            v.store(boards, base + c, column)
            full &= column
        if v.any_lane(full):
            cleared, in_piece = _total(v.byte_counts(full)), full >> row
            for c in range(width):
                eroded += v.byte_counts(v.load(cells, table * width + c) & in_piece)
            _clear_lines(boards, base, width, full)
        v.store(lines, block, cleared)

        first = block * FEATURES
        v.store(features, first, v.to_floats(2 * row + tall - 1) * 0.5)
        v.store(features, first + 1, v.to_floats(cleared * eroded))
        _store_shape(boards, base, width, wall, filled - cleared * width, (features, first + 2))
        logit = v.repeat(0.0)
        for f in range(FEATURES):
            logit += v.load(features, first + f) * weights[f]
        illegal = v.to_bits(v.repeat(_ILLEGAL)) & (fits ^ -1)
        logit = v.from_bits((v.to_bits(logit) & fits) | illegal)
        v.store(logits, block, logit)
        best = v.maximum(best, logit)
    return v.lane_max(best)


@_compile
def _pick(weights: Any, count: int, level: float) -> int:
    """The index at which the running sum of the weights passes `level`; never one of weight 0."""
    chosen, running = 0, 0.0
    while chosen < count - 1:
        running += weights[chosen]
        if running > level:
            break
        chosen += 1
    while chosen and not weights[chosen] > 0:  # Rounding has left the sum short of the level.
        chosen -= 1
    return chosen


@_compile
def _add(sums: Any, term: Any) -> Any:
    """Add a block to a pair of vectors that hold sixteen sums, whatever the number of lanes.

    Every processor then adds in the same order, and so plays the same games.
    """
    return (sums[0] + term, sums[1]) if LANES == 16 else (sums[1], sums[0] + term)


@_compile
def _sum(sums: Any) -> float:
    return v.lane_sum(sums[0] + sums[1])


@_compile
def _act(work: Any, blocks: int, best: float, draw: float, entropy: bool, totals: Any) -> int:
    """Choose a placement, greedily if `draw` is negative, and add its terms to the totals."""
    _, _, features, logits, odds = work
    mass = surprise = zeros = (v.repeat(0.0), v.repeat(0.0))
    for block in range(blocks):
        gap = v.load(logits, block) - best
        weight = _exp(gap)
        v.store(odds, block, weight)
        mass, surprise = _add(mass, weight), _add(surprise, weight * gap)
    total = _sum(mass)
    if draw < 0:
        action = 0
        while logits[action] != best and action + 1 < blocks * LANES:
            action += 1
    else:
        action = _pick(odds, blocks * LANES, draw * total)
    log_total, mean_surprise = math.log(total), -_sum(surprise) / total
    totals[LOG_PROB] += logits[action] - best - log_total
    totals[ENTROPY] += mean_surprise + log_total
    for f in range(FEATURES):
        chosen = features[(action // LANES * FEATURES + f) * LANES + action % LANES]
        score = spread = zeros
        for block in range(blocks):
            term = v.load(odds, block) * (chosen - v.load(features, block * FEATURES + f))
            score = _add(score, term)
            if entropy:
                spread = _add(spread, term * (v.load(logits, block) - best + mean_surprise))
        totals[SLOPES + f] += _sum(score) / total
        if entropy:
            totals[SLOPES + FEATURES + f] += _sum(spread) / total
    return action


@_compile
def _tilt_odds(rules: Any, weights: Any, board: Any, work: Any, omega: float, odds: Any) -> None:
    """Fill `odds` with each piece's tilted probability over its plain one."""
    lowest = np.inf
    for piece in range(len(odds)):
        odds[piece] = evaluate(rules, weights, board, piece, work)
        if odds[piece] > _ILLEGAL:
            lowest = min(lowest, odds[piece])
    largest = -np.inf
    for piece in range(len(odds)):
        odds[piece] = -omega * (odds[piece] - lowest) if odds[piece] > _ILLEGAL else 0.0
        largest = max(largest, odds[piece])
    mean = 0.0
    for piece in range(len(odds)):
        odds[piece] = math.exp(odds[piece] - largest)
        mean += odds[piece] / len(odds)
    for piece in range(len(odds)):
        odds[piece] /= mean


@_compile
def play_games(
    rules: Any, weights: Any, scores: Any, settings: Any, streams: Any, work: Any, output: Any
) -> None:
    """Play one game for each stream. A game depends on nothing but its own."""
    horizon, greedy, entropy, omega, share = settings
    all_totals, final_states, states, actions, returns_so_far = output
    vectors, board, piece_odds = work
    blocks, width, record = rules[3], len(board), actions.shape[1] > 0
    for game in range(len(streams)):
        totals = all_totals[game]
        for c in range(width):
            board[c] = 0
        stream, draw = _uniform(streams[game])
        tilted = draw < share
        stream, draw = _uniform(stream)
        piece = int(draw * len(blocks))
        for move in range(horizon + 1):
            if record:
                for c in range(width):
                    states[game, move, c] = board[c]
                states[game, move, width] = piece
            best = evaluate(rules, weights, board, piece, vectors)
            totals[LENGTH], totals[ENDED] = move, best == _ILLEGAL
            if best == _ILLEGAL or move == horizon:
                break
            stream, draw = _uniform(stream)
            action = _act(vectors, blocks[piece], best, -1.0 if greedy else draw, entropy, totals)
            if record:
                actions[game, move], returns_so_far[game, move] = action, totals[RETURN]
            totals[RETURN] += scores[vectors[1][action]]
            for c in range(width):
                board[c] = vectors[0][(action // LANES * width + c) * LANES + action % LANES]

            stream, draw = _uniform(stream)
            piece = int(draw * len(blocks))
            if omega != 0:
                _tilt_odds(rules, weights, board, vectors, omega, piece_odds)
                if tilted:
                    piece = _pick(piece_odds, len(blocks), draw * len(blocks))
                totals[LOG_TILT] += math.log(piece_odds[piece])
        for c in range(width):
            final_states[game, c] = board[c]
        final_states[game, width] = piece
