"""How often the metrics' intervals cover, with 100 samples in the tail."""

from scipy import stats

from tests.metrics.test_intervals import METRICS, exact, replicate

LAWS = {"normal": stats.norm(), "exponential": stats.expon()}
RUNS = 4000

if __name__ == "__main__":
    print("| Metric |", " | ".join(LAWS), "|")
    for name in METRICS:
        cells = []
        for law in LAWS.values():
            (low, high), truth = replicate(name, law, 1000, RUNS), exact(name, law)
            cells.append(f"{((low <= truth) & (truth <= high)).double().mean():.1%}")
        print(f"| {name} |", " | ".join(cells), "|")
    law = stats.beta(2, 8)
    _, high = replicate("cvar", law, 1000, RUNS // 4, confidence=0.9, support=(0, 1))
    truth = exact("cvar", law)
    print(
        f"Beta(2, 8), CVaR {truth:.3f}: the guaranteed 95% upper bound averages {high.mean():.3f} "
        f"and holds in {(high >= truth).double().mean():.1%}"
    )
