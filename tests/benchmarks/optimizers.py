"""The three optimizers beside noisyopt's SPSA and pycma, at equal numbers of noisy evaluations.

The noise comes from a NumPy generator, so common random numbers cannot cancel it for anyone.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cma
import noisyopt
import numpy as np
import torch

from torchrisk.optim import MPS, SPSA, NewtonSPSA

SIZE, BUDGET, NOISE = 10, 4000, 0.1


def rosenbrock(z):
    x = z + 1
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ackley(z):
    return (
        20
        + np.e
        - 20 * np.exp(-0.2 * np.sqrt(np.mean(z**2)))
        - np.exp(np.mean(np.cos(2 * np.pi * z)))
    )


class Problem(NamedTuple):
    """The function's least value is 0. `bounds` holds a `(low, high)` for each element."""

    function: Callable
    start: np.ndarray
    bounds: list | None = None


def shifted(function):
    def make(random):
        optimum = random.uniform(-2, 2, SIZE)
        return Problem(lambda x: function(x - optimum), np.zeros(SIZE))

    return make


def active_bounds(random):
    """A quadratic in a box, with half of its optimum at a bound, on slopes from 1 to 100."""
    optimum, slope, half = random.uniform(-2, 2, SIZE), np.zeros(SIZE), SIZE // 2
    optimum[:half] = random.choice([-2, 2], half)
    slope[:half] = -np.sign(optimum[:half]) * np.logspace(0, 2, half)
    return Problem(
        lambda x: (x - optimum + slope) @ (x - optimum), np.zeros(SIZE), [(-2, 2)] * SIZE
    )


def network(random):
    """A 2-16-1 tanh network's squared error, summed over 32 points that another one labelled."""
    inputs = random.normal(size=(32, 2))

    def predict(x):
        return np.tanh(inputs @ x[:32].reshape(2, 16) + x[32:48]) @ x[48:64] + x[64]

    reach = np.r_[np.full(48, 2**-0.5), np.full(17, 16**-0.5)]  # As torch initialises it.
    targets = predict(random.uniform(-3 * reach, 3 * reach))
    return Problem(lambda x: np.sum((predict(x) - targets) ** 2), random.uniform(-reach, reach))


PROBLEMS = {
    "quadratic": shifted(lambda z: np.sum(z**2)),
    "ill-conditioned": shifted(lambda z: np.sum(np.logspace(-1, 2, SIZE) * z**2)),
    "Rosenbrock": shifted(rosenbrock),
    "Rastrigin": shifted(lambda z: np.sum(z**2 + 10 * (1 - np.cos(2 * np.pi * z)))),
    "Ackley": shifted(ackley),
    "active bounds": active_bounds,
    "network": network,
}


class OutOfBudgetError(Exception):
    pass


def ours(kind):
    def solve(problem, seed):
        x = torch.tensor(problem.start)
        optimizer, calls = kind([x], bounds=problem.bounds, seed=seed), iter(range(BUDGET))

        def closure():
            if next(calls, None) is None:
                raise OutOfBudgetError
            return problem.function(x.numpy())

        try:
            while True:
                optimizer.step(closure)
        except OutOfBudgetError:
            return x.numpy()

    return solve


def with_noisyopt(problem, seed):
    np.random.seed(seed)
    options = {"bounds": problem.bounds, "niter": BUDGET // 2, "paired": False}
    return noisyopt.minimizeSPSA(problem.function, problem.start.copy(), **options).x


def with_bounded_noisyopt(problem, seed):
    box = problem.bounds or [(-5, 5)] * len(problem.start)
    return with_noisyopt(problem._replace(bounds=box), seed)


def with_cma(problem, seed, **options):
    if problem.bounds:
        options["bounds"] = np.transpose(problem.bounds).tolist()
    options.update(seed=seed + 1, verbose=-9)
    search = cma.CMAEvolutionStrategy(problem.start, 1.0, options)
    while search.countevals + search.popsize <= BUDGET:
        points = search.ask()
        search.tell(points, [problem.function(point) for point in points])
    return search.result.xfavorite


SOLVERS = {
    "SPSA": ours(SPSA),
    "NewtonSPSA": ours(NewtonSPSA),
    "MPS": ours(MPS),
    "noisyopt": with_noisyopt,
    "noisyopt in a box": with_bounded_noisyopt,
    "pycma": with_cma,
    "pycma, population 32": partial(with_cma, popsize=32),
}


def error(make, solve, seed):
    random = np.random.default_rng(seed)
    problem = make(random)
    noisy = problem._replace(function=lambda x: problem.function(x) + NOISE * random.normal())
    return np.nan_to_num(problem.function(solve(noisy, seed)), nan=np.inf, posinf=np.inf)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    seeds = range(100, 120) if len(sys.argv) == 1 else range(int(sys.argv[1]))
    print("| Median error |", " | ".join(SOLVERS), "|")
    for name, make in PROBLEMS.items():
        errors = [np.median([error(make, solve, s) for s in seeds]) for solve in SOLVERS.values()]
        print(f"| {name} |", " | ".join(f"{each:.3g}" for each in errors), "|", flush=True)
