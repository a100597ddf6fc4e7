"""`TrafficGrid`'s rules as a numba kernel, which plays whole runs and keeps only their delays."""

from typing import Any

import numpy as np
from numba import njit

from torchrisk.envs._traffic_network import EDGE_NODES, LANES

JUNCTIONS = PHASES = 4


def _play(
    uniforms: Any,
    odds: Any,
    cycle: Any,
    rates: Any,
    first_lane: Any,
    next_lane: Any,
    crossed: Any,
    limits: tuple[int, int, int, int],
    counts: Any,
) -> None:
    """Add each road user's delay to `counts[path, delay]`.

    `uniforms` is `[runs, steps, junctions + edge nodes]`. The phases follow `cycle` if it is not
    empty. Otherwise a phase's odds are the product of `odds[lane, grade]` over its two lanes.
    """
    capacity, medium, high, long_red = limits
    horizon = uniforms.shape[1]
    # Each lane is a ring of its users' entry times and paths. The extra lane is the outside.
    entered, paths = np.zeros((LANES, capacity), np.int64), np.zeros((LANES, capacity), np.int64)
    front, red_since = np.zeros(LANES, np.int64), np.zeros(LANES, np.int64)
    length, before = np.zeros(LANES + 1, np.int64), np.zeros(LANES + 1, np.int64)
    cumulative = np.zeros(PHASES)

    def join(lane: int, time: int, path: int) -> None:
        back = front[lane] + length[lane]
        back -= capacity * (back >= capacity)
        entered[lane, back], paths[lane, back] = time, path
        length[lane] += 1

    def lane_odds(lane: int, now: int) -> float:
        queue = before[lane]
        red = (queue > 0) & (now - red_since[lane] >= long_red)
        return odds[lane, 2 * (queue >= medium) + 2 * (queue >= high) + red]

    for run in range(len(uniforms)):
        length[:], red_since[:] = 0, 0
        for now in range(horizon):
            for lane in range(LANES):  # All of a step's decisions see the queues at its start.
                before[lane] = length[lane]
            for junction in range(JUNCTIONS):
                first = 2 * PHASES * junction
                if len(cycle):
                    phase = cycle[now % len(cycle)]
                else:
                    total, phase = 0.0, 0
                    for each in range(PHASES):
                        total += lane_odds(first + each, now) * lane_odds(
                            first + each + PHASES, now
                        )
                        cumulative[each] = total
                    for each in range(PHASES - 1):
                        phase += cumulative[each] <= uniforms[run, now, junction] * total
                for lane in (first + phase, first + phase + PHASES):
                    red_since[lane] = now + 1
                    if before[lane] == 0:
                        continue
                    time, path = entered[lane, front[lane]], paths[lane, front[lane]]
                    target = next_lane[path, lane]
                    if before[target] >= capacity:
                        continue
                    front[lane] = (front[lane] + 1) * (front[lane] + 1 < capacity)
                    length[lane] -= 1
                    if target == LANES:
                        counts[path, now - time - crossed[path, lane]] += 1
                    else:
                        join(target, time, path)
            for node in range(EDGE_NODES):
                level = np.float64(uniforms[run, now, JUNCTIONS + node])
                if level < rates[node]:  # Given that, it is still uniform, and picks the path.
                    path = node * (EDGE_NODES - 1) + int(level / rates[node] * (EDGE_NODES - 1))
                    if before[first_lane[path]] < capacity:
                        join(first_lane[path], now + 1, path)
                    else:
                        counts[path, horizon - now - 1] += 1
        for lane in range(LANES):
            for place in range(front[lane], front[lane] + length[lane]):
                time, path = entered[lane, place % capacity], paths[lane, place % capacity]
                counts[path, horizon - time - crossed[path, lane]] += 1


try:
    play = njit(cache=True, nogil=True, error_model="numpy")(_play)
except RuntimeError:  # No folder for the cache is writable.
    play = njit(nogil=True, error_model="numpy")(_play)
