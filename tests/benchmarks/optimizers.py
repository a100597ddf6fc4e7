"""The three optimizers beside noisyopt's SPSA and pycma, at equal numbers of noisy evaluations.

The noise comes from a NumPy generator, so common random numbers cannot cancel it for anyone.
"""

import sys
import warnings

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


PROBLEMS = {
    "quadratic": lambda z: np.sum(z**2),
    "ill-conditioned": lambda z: np.sum(np.logspace(-1, 2, SIZE) * z**2),
    "Rosenbrock": rosenbrock,
    "Rastrigin": lambda z: np.sum(z**2 + 10 * (1 - np.cos(2 * np.pi * z))),
    "Ackley": ackley,
}


class OutOfBudgetError(Exception):
    pass


def ours(kind):
    def solve(objective, seed):
        x = torch.zeros(SIZE, dtype=torch.float64)
        optimizer, calls = kind([x], seed=seed), iter(range(BUDGET))

        def closure():
            if next(calls, None) is None:
                raise OutOfBudgetError
            return objective(x.numpy())

        try:
            while True:
                optimizer.step(closure)
        except OutOfBudgetError:
            return x.numpy()

    return solve


def with_noisyopt(objective, seed, **options):
    np.random.seed(seed)
    return noisyopt.minimizeSPSA(
        objective, np.zeros(SIZE), niter=BUDGET // 2, paired=False, **options
    ).x


def with_bounded_noisyopt(objective, seed):
    return with_noisyopt(objective, seed, bounds=[[-5, 5]] * SIZE)


def with_cma(objective, seed):
    search = cma.CMAEvolutionStrategy(np.zeros(SIZE), 1.0, {"seed": seed + 1, "verbose": -9})
    while search.countevals + search.popsize <= BUDGET:
        points = search.ask()
        search.tell(points, [objective(point) for point in points])
    return search.mean


SOLVERS = {
    "SPSA": ours(SPSA),
    "NewtonSPSA": ours(NewtonSPSA),
    "MPS": ours(MPS),
    "noisyopt": with_noisyopt,
    "noisyopt in a box": with_bounded_noisyopt,
    "pycma": with_cma,
}


def error(function, solve, seed):
    random = np.random.default_rng(seed)
    optimum = random.uniform(-2, 2, SIZE)
    found = solve(lambda x: float(function(x - optimum) + NOISE * random.normal()), seed)
    return np.nan_to_num(function(found - optimum), nan=np.inf, posinf=np.inf)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    seeds = range(100, 120) if len(sys.argv) == 1 else range(int(sys.argv[1]))
    print("| Median error |", " | ".join(SOLVERS), "|")
    for name, function in PROBLEMS.items():
        errors = [
            np.median([error(function, solve, s) for s in seeds]) for solve in SOLVERS.values()
        ]
        print(f"| {name} |", " | ".join(f"{each:.3g}" for each in errors), "|", flush=True)
