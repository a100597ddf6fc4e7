"""The back-tests' size and power in 1,500 days, and how well the scores recover a known tail."""

from tests.metrics.test_backtest import TESTS, rejections
from tests.nn.test_forecast import recovery_errors

RUNS = 2000
CASES = {
    "Right, with nearly normal noise": ("true", 1000),
    "Right, with t(5) noise": ("true", 5),
    "Right, with t(3) noise": ("true", 3),
    "VaR and CVaR 20% too low": ("low", 5),
    "Constant, so breaches cluster": ("clustered", 5),
    "Right VaR, breaches twice as deep": ("heavy", 5),
}

if __name__ == "__main__":
    print("| Forecasts | Tail |", " | ".join(TESTS), "|")
    for name, (case, freedom) in CASES.items():
        for tail in (0.01, 0.025, 0.05):
            shares = rejections(case, tail, RUNS, freedom=freedom, seed=1)
            print(f"| {name} | {tail} |", " | ".join(f"{share:.1%}" for share in shares), "|")
    for name, joint in (("VaRForecastLoss", False), ("CVaRForecastLoss", True)):
        errors = zip(*(recovery_errors(joint, seed) for seed in range(1, 6)), strict=True)
        print(name, "worst error in five seeds:", *(f"{max(each):.2%}" for each in errors))
