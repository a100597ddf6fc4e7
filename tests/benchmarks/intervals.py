"""How often 95% intervals hold the truth. Arguments: the names of tables, by default all."""

import sys
import warnings
from functools import partial
from operator import attrgetter

from scipy import stats

from tests.metrics import interval_problems as problems
from tests.metrics.interval_problems import LAWS, SERIES, draws, interval_of, judge
from tests.metrics.test_intervals import METRICS, exact
from torchrisk import CVaRLoss
from torchrisk.metrics import CVaR, DependenceWarning, ValueAtRisk, compare
from torchrisk.rollout import evaluate

RUNS, SEED = 1000, 0
SIZE, TAIL = 1000, 0.1
ends = attrgetter("low", "high")


def row(*cells):
    print("|", " | ".join(f"{c:.1%}" if isinstance(c, float) else c for c in cells), "|")


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def compared(pair, risk, **options):
    return ends(compare(risk, *pair, **options))


def independent():
    header("100 samples in the tail", *LAWS)
    for name, make in METRICS.items():
        interval = partial(interval_of, make())
        found = [judge(interval, draws(x, RUNS, SIZE, SEED), exact(name, x)) for x in LAWS.values()]
        row(name, *(each.covers for each in found))
    for paired in (True, False):
        cases = [problems.pairs(name, RUNS, SIZE, TAIL, SEED, paired=paired) for name in LAWS]
        found = [
            judge(partial(compared, risk=CVaRLoss(TAIL), paired=paired), *case) for case in cases
        ]
        row(f"compare, paired={paired}", *(each.covers for each in found))
    columns = []
    for name in LAWS:
        env, policy, baseline, truths = problems.evaluation(name, TAIL)
        options = {"tail": TAIL, "episodes": SIZE, "baseline": baseline, "quiet": True}
        reports = [evaluate(env, policy, seed=SEED * RUNS + n, **options) for n in range(RUNS)]
        estimates = {key: map(attrgetter(key), reports) for key in truths}
        columns.append([judge(ends, estimates[key], truths[key]).covers for key in truths])
    for key, *cells in zip(truths, *columns, strict=True):
        row(f"evaluate, {key}", *cells)


def dependent():
    header(
        "2,500 days, tail 0.05",
        *(f"{name} {x}" for name in ("CVaR", "VaR") for x in ("default", "warns", "dependent")),
        "CVaR's widening",
        "compare, dependent",
    )
    for name in SERIES:
        days, var, cvar = problems.series(name, RUNS, 0.05, SEED)
        found = [
            judge(partial(interval_of, metric, dependent=flag), days, truth)
            for metric, truth in ((CVaR(0.05), cvar), (ValueAtRisk(0.05), var))
            for flag in (False, True)
        ]
        cells = [x for a, b in (found[:2], found[2:]) for x in (a.covers, a.warns, b.covers)]
        # Yesterday's loss has the same law, and is strongly tied to today's.
        pairs = zip(0.8 * days[:, 1:], days[:, :-1], strict=True)
        gain = judge(partial(compared, risk=CVaRLoss(0.05), dependent=True), pairs, 0.2 * cvar)
        row(name, *cells, f"{found[1].width / found[0].width:.2f}x", gain.covers)


def importance():
    header("2,000 draws of N(3.1, 1), tail 0.001", "log_ratio", "warns", "weights", "or warns")
    runs, normal = problems.tilted(RUNS, SEED), LAWS["normal"]
    truths = {CVaR: problems.exact_cvar(normal, 0.001), ValueAtRisk: normal.isf(0.001)}
    for kind, truth in truths.items():
        interval = partial(interval_of, kind(0.001))
        ratios = judge(lambda run, f=interval: f(run[0], log_ratio=run[1]), runs, truth)
        weights = judge(lambda run, f=interval: f(run[0], run[1].exp()), runs, truth)
        row(kind.__name__, ratios.covers, ratios.warns, weights.covers, weights.covers_or_warns)


def guaranteed():
    law = stats.beta(2, 8)
    interval = partial(interval_of, CVaR(TAIL), confidence=0.9, support=(0, 1))
    with warnings.catch_warnings(action="ignore", category=DependenceWarning):
        highs = [interval(run)[1] for run in draws(law, RUNS, SIZE, SEED)]
    truth = problems.exact_cvar(law, TAIL)
    print(
        f"\nBeta(2, 8), CVaR {truth:.3f}: the guaranteed 95% upper bound averages "
        f"{sum(highs) / RUNS:.3f} and holds in {sum(high >= truth for high in highs) / RUNS:.1%}"
    )


if __name__ == "__main__":
    for table in (independent, dependent, importance, guaranteed):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            table()
