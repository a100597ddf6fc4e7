import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

from torchrisk import CVaRForecastLoss
from torchrisk.metrics import Backtest

TESTS = ("coverage_p", "independence_p", "shortfall_p")


def student_tail(freedom, tail):
    law = stats.t(freedom)
    var = law.isf(tail)
    return var, law.pdf(var) * (freedom + var**2) / (freedom - 1) / tail


def simulate(case, tail, runs, *, freedom=5, days=1500, seed=0):
    """Forecasts and GARCH losses, each `[days, runs]`, that are wrong in the way of `case`."""
    rng = np.random.default_rng(seed)
    shocks = rng.standard_t(freedom, (days, runs))
    variances = np.ones((days, runs))
    for day in range(1, days):
        squared = shocks[day - 1] ** 2 * (freedom - 2) / freedom
        variances[day] = 0.02 + (0.1 * squared + 0.88) * variances[day - 1]
    scale, (var, cvar) = np.sqrt(variances), student_tail(freedom, tail)
    if case == "heavy":  # Each breach goes twice as far beyond a VaR that is right.
        shocks += np.maximum(shocks - var, 0)
    losses, var, cvar = scale * shocks, scale * var, scale * cvar
    if case == "low":
        var, cvar = 0.8 * var, 0.8 * cvar
    if case == "clustered":  # Constant forecasts, which are right on average.
        level = np.quantile(losses, 1 - tail)
        var, cvar = np.full_like(var, level), np.full_like(var, losses[losses > level].mean())
    return [torch.tensor(each) for each in (var, cvar, losses)]


def results(tail, var, cvar, losses, **options):
    backtest = Backtest(tail, num_outputs=losses[0].numel(), **options).to(losses.device)
    backtest.update(var, cvar, losses)
    return backtest.compute()


def rejections(case, tail, runs, **options):
    found = results(tail, *simulate(case, tail, runs, **options))
    return [(found[name] < 0.05).float().mean().item() for name in TESTS]


def breaching(days, on, tail=0.01):
    losses = torch.zeros(days)
    losses[list(on)] = 2
    found = results(tail, torch.ones(days), torch.full((days,), 2.0), losses)
    return {name: value.item() for name, value in found.items()}


@pytest.mark.slow
def test_a_true_model_is_rejected_at_about_the_level():
    assert all(0.02 < share < 0.07 for share in rejections("true", 0.025, 1000))


@pytest.mark.parametrize(("case", "test"), [("low", 0), ("clustered", 1), ("heavy", 2)])
def test_each_fault_is_found_by_its_test(case, test):
    assert rejections(case, 0.025, 100)[test] > 0.3


@pytest.mark.parametrize(("count", "light"), [(0, 0), (4, 0), (5, 1), (9, 1), (10, 2), (250, 2)])
def test_coverage_is_scipys_and_the_zones_are_basels(count, light):
    found = breaching(250, range(count))
    assert (found["breaches"], found["expected"], found["traffic_light"]) == (count, 2.5, light)
    assert found["coverage_p"] == pytest.approx(stats.binomtest(count, 250, 0.01).pvalue, rel=1e-5)


@pytest.mark.parametrize("on", [(0, 1, 2, 3), (0, 1, 5, 9), (2, 3, 8, 9), (1, 3, 5, 7)])
def test_independence_against_every_arrangement(on):
    pairs = (np.diff(list(itertools.combinations(range(10), 4))) == 1).sum(1)
    seen = (np.diff(on) == 1).sum()
    expected = (pairs > seen).mean() + (pairs == seen).mean() / 2
    assert breaching(10, on)["independence_p"] == pytest.approx(expected)


@pytest.mark.parametrize("size", [0.1, 4.0])
def test_the_shortfall_is_two_sided_and_allows_for_few_breaches(size):
    losses = torch.zeros(500)
    losses[:3] = 1 + size
    found = results(0.01, torch.ones(500), torch.full((500,), 2.0), losses)["shortfall_p"]
    # Three equal sizes have no variance, which pooled with five of variance 2 makes 10 / 7.
    rng = np.random.default_rng(0)
    sums = rng.gamma(0.7 * rng.binomial(500, 0.01, 100_000), 10 / 7)
    share = min((sums < 3 * size).mean(), (sums > 3 * size).mean())
    assert found / 2 == pytest.approx(share, abs=4 * (share / len(sums)) ** 0.5)


def test_no_breach_is_evidence_only_after_many_days():
    few, many = breaching(3, []), breaching(1000, [])
    assert [few[name] for name in (*TESTS, "traffic_light")] == [1, 1, 1, 0]
    assert many["independence_p"] == 1
    assert many["shortfall_p"] == pytest.approx(2 * 0.99**1000, rel=1e-5)


def test_a_breach_that_was_forecast_as_impossible():
    assert results(0.1, torch.ones(2), torch.ones(2), torch.tensor([0, 2]))["shortfall_p"] == 0


def test_batches_columns_signs_and_pickles_agree(device):
    given = [each.float().to(device) for each in simulate("true", 0.1, 2, days=200)]
    backtest = Backtest(0.1, maximize=True).to(device)
    for part in (slice(0, 150), 150, slice(151, None)):
        backtest(*(-each[part, 1] for each in given))
    alone = backtest.compute()
    torch.testing.assert_close(alone, {k: v[1] for k, v in results(0.1, *given).items()})
    torch.testing.assert_close(alone["score"], CVaRForecastLoss(0.1)(*(x[:, 1] for x in given)))
    assert alone["score"].device == given[0].device
    assert pickle.loads(pickle.dumps(backtest.cpu())).compute()["score"] == alone["score"].cpu()


@pytest.mark.filterwarnings("ignore:The ``compute`` method")
def test_a_process_without_days_gets_the_others():
    given = simulate("true", 0.1, 2, days=200)

    def gather(own, group):
        assert (own.shape, own.dtype) == ((0, 2, 3), torch.float64)
        return [own, *torch.stack(given, -1).split(120)]

    idle = Backtest(0.1, num_outputs=2, dist_sync_fn=gather, distributed_available_fn=lambda: True)
    torch.testing.assert_close(idle.compute(), results(0.1, *given))


def test_the_tests_ignore_unit_and_origin():
    given = simulate("true", 0.1, 2, days=200)
    with pytest.warns(UserWarning, match="score is NaN"):
        moved = results(0.1, *(1000 * (each - 1000) for each in given))
    for name in TESTS:
        torch.testing.assert_close(moved[name], results(0.1, *given)[name])


def test_bad_input_is_named_or_propagates():
    ones = torch.ones(4)
    with pytest.warns(UserWarning, match=r"update\(var, cvar, losses\)") as caught:
        results(0.1, 2 * ones, ones, ones)
    assert caught[0].filename == __file__
    with pytest.raises(TypeError, match="cvar must be a Tensor"):
        Backtest(0.1).update(ones, None, ones)
    with pytest.raises(ValueError, match=r"num_outputs=1, got \[2, 2\]"):
        Backtest(0.1).update(*[ones.view(2, 2)] * 3)
    assert all(value.isnan() for value in results(0.1, ones, ones, math.nan * ones).values())


def test_the_plot_marks_the_breaches():
    backtest = Backtest(0.5, maximize=True)
    backtest.update(-torch.ones(3), -2 * torch.ones(3), torch.tensor([0.0, -3.0, -1.0]))
    _, axes = backtest.plot(ax=Figure().subplots(), dates=[10, 20, 30])
    assert axes.lines[-1].get_xydata().tolist() == [[20, -3]]
    with pytest.raises(ValueError, match="dates must hold one for each of 3 days, got 2"):
        backtest.plot(ax=axes, dates=[10, 20])
