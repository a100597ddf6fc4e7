"""How near small batches come to the least CVaR, with a memory and without."""

import warnings

import torch
from plotnine.data import diamonds

import torchrisk.functional as RF
from torchrisk import CVaRLoss, RockafellarUryasevLoss, ThinTailWarning

TAIL, BATCH, STEPS, SEEDS = 0.02, 8, 12_000, 3


def with_intercept(features):
    features = (features - features.mean(0)) / features.std(0)
    return torch.cat([features, torch.ones(len(features), 1)], 1)


def prices():
    """The absolute error of diamonds' log prices."""
    table = torch.tensor(diamonds[["price", "carat", "depth", "table"]].to_numpy()).float().log()
    return with_intercept(table[:, 1:]), table[:, 0] - table[:, 0].mean(), torch.abs, 0.003


def falling():
    """A squared error that falls over 100-fold, with skewed noise and targets of scale 10."""
    features = with_intercept(torch.randn(50_000, 5))
    noise = 0.4 * torch.empty(len(features)).exponential_()
    return features, features[:, :5].sum(1) * 10 / 5**0.5 + noise, torch.square, 0.01


def fit(problem, loss, batches):
    """The CVaR of all the data after Adam, whose rate falls to zero."""
    features, targets, error, lr = problem
    slopes = torch.zeros(features.shape[1], requires_grad=True)
    optimizer = torch.optim.Adam([slopes, *loss.parameters()], fused=True)
    for step, rows in enumerate(batches):
        optimizer.param_groups[0]["lr"] = lr * (1 - step / len(batches)) ** 2
        optimizer.zero_grad()
        loss(error(features[rows] @ slopes - targets[rows])).backward()
        optimizer.step()
    return RF.cvar(error(features @ slopes.detach() - targets), TAIL).item()


def main():
    warnings.simplefilter("ignore", ThinTailWarning)
    warnings.filterwarnings("ignore", "The threshold")
    print("| Problem | At the start | Full batch | `memory=1000` | No memory | Learnt threshold |")
    for make in (prices, falling):
        torch.manual_seed(0)
        *data, lr = problem = make()
        start = fit(problem, CVaRLoss(TAIL), [])
        best = fit((*data, 20 * lr), CVaRLoss(TAIL), [slice(None)] * 600)
        draws = torch.randint(len(data[0]), (SEEDS, STEPS, BATCH))
        remembering = [fit(problem, CVaRLoss(TAIL, memory=1000), rows) for rows in draws]
        others = [fit(problem, kind(TAIL), draws[0]) for kind in (CVaRLoss, RockafellarUryasevLoss)]
        cells = [", ".join(f"{each / best - 1:+.1%}" for each in remembering)]
        cells += [f"{each / best - 1:+.1%}" for each in others]
        print(f"| `{make.__name__}` | {start:.4g} | {best:.4g} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
