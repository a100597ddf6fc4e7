"""Tetris pieces, and the result of every placement, on boards whose columns are bit masks.

Bit r of a column is row r, counted from the floor. The functions take columns in the first
dimension, so that their arithmetic runs along contiguous placements.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk._device import on_host

PIECES = {
    "O": ("##", "##"),
    "I": ("####",),
    "S": (".##", "##."),
    "Z": ("##.", ".##"),
    "T": ("###", ".#."),
    "L": ("..#", "###"),
    "J": ("#..", "###"),
}
_ABSENT = 64  # Taller than any board.
_ROWS_WITH_DIGIT = (0xAAAAAAA, 0xCCCCCCC, 0x0F0F0F0, 0xF00FF00, 0xFFF0000)


class Placements(NamedTuple):
    """Each piece's placements, by rotation and then by leftmost column, padded to one length.

    These are the shapes of the tables. The functions below take `width` first.

    Attributes:
        cells: `[..., width]`: the piece's column masks when it rests on the floor.
        bottoms: `[..., width]`: its lowest cell in each column; large where it has none.
        heights: `[...]`: its height; large for padding, which therefore never fits.
    """

    cells: Tensor
    bottoms: Tensor
    heights: Tensor


def _rotations(picture: tuple[str, ...]) -> list[tuple[str, ...]]:
    found: list[tuple[str, ...]] = []
    while picture not in found:
        found.append(picture)
        picture = tuple("".join(column) for column in zip(*picture[::-1], strict=True))
    return found


def placement_tables(pieces: str, width: int) -> Placements:
    options = [
        [
            (picture, left)
            for picture in _rotations(PIECES[piece])
            for left in range(width - len(picture[0]) + 1)
        ]
        for piece in pieces
    ]
    shape = (len(pieces), max(map(len, options)), width)
    cells = torch.zeros(shape, dtype=torch.int32)
    bottoms = torch.full(shape, _ABSENT, dtype=torch.int32)
    heights = torch.full(shape[:2], _ABSENT, dtype=torch.int32)
    for piece, placements in enumerate(options):
        for action, (picture, left) in enumerate(placements):
            heights[piece, action] = len(picture)
            for offset, column in enumerate(zip(*picture[::-1], strict=True)):
                rows = [row for row, cell in enumerate(column) if cell == "#"]
                cells[piece, action, left + offset] = sum(1 << row for row in rows)
                bottoms[piece, action, left + offset] = rows[0]
    return Placements(cells, bottoms, heights)


def _popcount(bits: Tensor) -> Tensor:
    bits = bits - ((bits >> 1) & 0x55555555)
    bits = (bits & 0x33333333) + ((bits >> 2) & 0x33333333)
    bits = (bits + (bits >> 4)) & 0x0F0F0F0F
    # Naming `bits` once keeps the compiler quick, since it expands every mention.
    return (bits * 0x01010101) >> 24


def _count(columns: Tensor) -> Tensor:
    return _popcount(columns).sum(0, dtype=torch.int32)


def _heights(board: Tensor) -> Tensor:
    # No two of these bits are neighbours, so rounding cannot raise the float's exponent.
    tops = ((board << 1) | 1) & ~board
    return (tops.float().view(torch.int32) >> 23) - 127


def _any_column(columns: Tensor) -> Tensor:
    return functools.reduce(torch.bitwise_or, columns.unbind())


def landing_rows(board: Tensor, bottoms: Tensor) -> Tensor:
    return (_heights(board) - bottoms).amax(0).clamp(min=0)


def drop(board: Tensor, piece: Placements, height: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The board after clearing lines, the landing row, the lines, and the piece's cells in them."""
    row = landing_rows(board, piece.bottoms)
    placed = (piece.cells << row) * (row + piece.heights <= height)
    board = board | placed
    full = ~_any_column(~board)
    lines, eroded = _popcount(full), _count(placed & full)
    for _ in range(4):
        if on_host(full) and not full.any():
            break
        above = full | -full  # From the lowest line up, and empty when no line is left.
        board = (board & ~above) | ((board >> 1) & above)
        full = (full & (full - 1)) >> 1
    return board, row, lines, eroded


def _well_sums(wells: Tensor, empty: Tensor) -> Tensor:
    """Each well cell adds 1 and its row, less the row where its run of empty cells starts.

    The rows are summed one binary digit at a time, which needs no loop over the board's height.
    """
    starts, total = empty & ~(empty << 1), _count(wells)
    for digit, rows in enumerate(_ROWS_WITH_DIGIT):
        # The carry from a start runs up through its run, and clears it.
        cleared = ~(empty + (starts & rows))
        total = total + (_count(wells & rows) - _count(wells & cleared)) * 2**digit
    return total


def features(board: Tensor, piece: Placements, height: int) -> Tensor:
    """The eight Thiery-Scherrer features, in a new last dimension."""
    board, row, lines, eroded = drop(board, piece, height)
    wall = torch.full_like(board[:1], (1 << height) - 1)
    walled = torch.cat([wall, board, wall])
    left, board, right = walled[:-2], walled[1:-1], walled[2:]
    empty = board ^ wall
    holes = (wall >> (height - _heights(board))) ^ board
    gaps = empty & left
    columns = [
        row + (piece.heights - 1) / 2,
        lines * eroded,
        2 * _count(gaps),  # Each gap has a change on either side.
        _count(board ^ ((board << 1) | 1)),
        _count(holes),
        _well_sums(gaps & right, empty),
        _count(board & (board + 1)),
        _popcount(_any_column(holes)),
    ]
    return torch.stack([column.float() for column in columns], -1)
