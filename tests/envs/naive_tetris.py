"""Tetris cell by cell. A board is a boolean array whose row 0 is the floor."""

import itertools

import numpy as np

SHAPES = {
    "O": [[1, 1], [1, 1]],
    "I": [[1, 1, 1, 1]],
    "S": [[1, 1, 0], [0, 1, 1]],
    "Z": [[0, 1, 1], [1, 1, 0]],
    "T": [[0, 1, 0], [1, 1, 1]],
    "L": [[1, 1, 1], [0, 0, 1]],
    "J": [[1, 1, 1], [1, 0, 0]],
}


def changes(cells):
    return sum(a != b for a, b in itertools.pairwise(cells))


def board_features(board):
    height, width = board.shape
    holes, wells, depth, holed_rows = 0, 0, 0, set()
    for row, column in itertools.product(range(height), range(width)):
        if board[row, column]:
            depth += not board[:row, column].all()
            continue
        if board[row + 1 :, column].any():
            holes += 1
            holed_rows.add(row)
        if all(not 0 <= side < width or board[row, side] for side in (column - 1, column + 1)):
            wells += len(list(itertools.takewhile(lambda cell: not cell, board[row::-1, column])))
    across = sum(changes([True, *row, True]) for row in board)
    down = sum(changes([True, *column, False]) for column in board.T)
    return across, down, holes, wells, depth, len(holed_rows)


def placements(board, letter):
    """For each legal placement: its eight features, the lines cleared, and the columns' masks."""
    height, width = board.shape
    turned = (np.rot90(np.array(SHAPES[letter], bool), turns) for turns in range(4))
    for piece in {(shape.shape, shape.tobytes()): shape for shape in turned}.values():
        tall, wide = piece.shape
        for left in range(width - wide + 1):
            padded, row = np.vstack([board, np.zeros((4, width), bool)]), height
            while row and not (padded[row - 1 : row - 1 + tall, left : left + wide] & piece).any():
                row -= 1
            if row + tall > height:
                continue
            padded[row : row + tall, left : left + wide] |= piece
            full = padded.all(1)
            after, lines = padded[~full][:height], full.sum()
            eroded = lines * piece[full[row : row + tall]].sum()
            features = (row + (tall - 1) / 2, eroded, *board_features(after))
            yield (*map(float, features), int(lines), *masks(after))


def masks(board):
    return (board.T @ (1 << np.arange(len(board)))).tolist()


def random_board(random, height, width):
    """Dense rows with overhangs and an open shaft, so that lines do get cleared."""
    board = random.random((height, width)) < random.choice([0.6, 0.9, 1.0])
    board &= np.arange(height)[:, None] < random.integers(height + 1) - random.integers(
        2, size=width
    )
    board[:, random.integers(width)] = False
    return board
