"""The roads and routes of the 2x2 signal grid.

Junction `2 * row + column` has four approaches, numbered by the heading of their traffic (north,
east, south, west). Each approach has a lane for going straight or right, then one for turning
left: lane `8 * junction + 2 * heading + is_left`.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

LANES, EDGE_NODES, PATHS = 32, 8, 56
_HEADINGS = ((-1, 0), (0, 1), (1, 0), (0, -1))
_JUNCTIONS = [(0, 0), (0, 1), (1, 0), (1, 1)]


class Network(NamedTuple):
    """Lookup tables. Path `7 * origin + k` leads to the k-th of the other edge nodes.

    Attributes:
        first_lane: `[paths]`.
        next_lane: `[paths, lanes]`: where a road user goes from a lane; `LANES` means out.
        crossed: `[paths, lanes]`: the junctions behind a road user who is in that lane.
        green: `[phases, 8]`: which of a junction's lanes each phase serves.
        east_west: `[edge nodes]`: whether the node is on an east-west road.
    """

    first_lane: Tensor
    next_lane: Tensor
    crossed: Tensor
    green: Tensor
    east_west: Tensor


def _route(row: int, column: int, heading: int, goal: tuple[int, int], leaving: int) -> list[int]:
    """The lanes of a shortest route that keeps straight for as long as it can."""
    lanes = []
    while True:
        gap = (goal[0] - row, goal[1] - column)
        closer = [h for h, (dr, dc) in enumerate(_HEADINGS) if dr * gap[0] + dc * gap[1] > 0]
        onward = heading if heading in closer else closer[0] if closer else leaving
        lanes.append(8 * (2 * row + column) + 2 * heading + ((heading - onward) % 4 == 1))
        if not closer:
            return lanes
        row, column, heading = row + _HEADINGS[onward][0], column + _HEADINGS[onward][1], onward


def build_network() -> Network:
    # An edge node is a junction and the heading on which traffic leaves the grid there.
    nodes = [
        (junction, heading)
        for junction in _JUNCTIONS
        for heading, (dr, dc) in enumerate(_HEADINGS)
        if (junction[0] + dr, junction[1] + dc) not in _JUNCTIONS
    ]
    routes = [
        _route(*origin, (outward + 2) % 4, goal, leaving)
        for (origin, outward), (goal, leaving) in itertools.permutations(nodes, 2)
    ]
    next_lane = torch.full((PATHS, LANES), LANES)
    crossed = torch.zeros(PATHS, LANES, dtype=torch.long)
    for path, lanes in enumerate(routes):
        next_lane[path, lanes] = torch.tensor([*lanes[1:], LANES])
        crossed[path, lanes] = torch.arange(len(lanes))
    return Network(
        torch.tensor([lanes[0] for lanes in routes]),
        next_lane,
        crossed,
        torch.eye(4, dtype=torch.bool).repeat(1, 2),
        torch.tensor([heading % 2 == 1 for _, heading in nodes]),
    )
