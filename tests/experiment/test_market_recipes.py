import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torchrisk.recipes import forecast

from torchrisk.cli import main
from torchrisk.experiment import Run

pytestmark = pytest.mark.slow

STEPS = 0.01 * np.random.default_rng(0).standard_t(5, (400, 3))
PRICES = pd.DataFrame(np.exp(STEPS.cumsum(0)), pd.bdate_range("2020-01-01", periods=400), [*"ABC"])


def forecasts(losses, folder):
    run = Run(folder, {"seed": 0}, {"enable_progress_bar": False}, "new")
    found = forecast.forecast(losses, 300, forecast.Config(steps=3, refit=60), run)
    return torch.stack([each for _, each in found])


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    losses = torch.tensor(STEPS[:, :2])
    losses[:150, 1] = 0  # Not yet traded.
    return losses, forecasts(losses, tmp_path_factory.mktemp("run"))


def test_a_later_price_changes_no_earlier_forecast(original, tmp_path):
    losses, before = original
    losses = losses.clone()
    losses[360, 0], losses[361, 0] = 0.2, -0.25  # One price, on the first day of a new fit.
    after = forecasts(losses, tmp_path)
    assert torch.equal(after[:, :, :61], before[:, :, :61])
    assert (after[:, 1, 61, 0] > before[:, 1, 61, 0]).all()


def test_forecasts_follow_the_unit(original, tmp_path):
    losses, before = original
    torch.testing.assert_close(forecasts(1000 * losses, tmp_path) / 1000, before, rtol=0.01, atol=0)


def test_every_forecaster_finds_the_size_of_the_tail(original):
    var, cvar = original[1][..., 0].mean(2).T
    assert var.tolist() == pytest.approx([0.0257] * 4, rel=0.25)
    assert cvar.tolist() == pytest.approx([0.0352] * 4, rel=0.25)


def test_the_baselines_find_a_known_tail():
    law = stats.t(5)  # Its quantiles in a random order have no sampling error to allow for.
    quantiles, rng = law.ppf((np.arange(500) + 0.5) / 500), np.random.default_rng(0)
    losses = torch.tensor(np.concatenate([rng.permutation(quantiles) for _ in range(3)]))[:, None]
    expected = [law.isf(0.025), law.expect(lb=law.isf(0.025), conditional=True)]
    for found in (forecast.historical(losses, 1500, 0.025), forecast.garch(losses, 1500, 0.025, 1)):
        assert found.flatten().tolist() == pytest.approx(expected, rel=0.05)


def test_forecasting_one_asset_from_its_quotes(tmp_path, capsys):
    path, out = tmp_path / "quotes.csv", tmp_path / "out"
    PRICES.set_axis(["Open", "Close", "Volume"], axis=1).to_csv(path)
    command = ["run", "forecast", "--quick", "--prices", str(path), "--out", str(out)]
    assert main([*command, "--split", "2020-06-01"]) == 2
    assert "Close must move on 250 dates" in capsys.readouterr().err
    assert main(command) == 0
    conclusions = json.loads((out / "results.json").read_text())["conclusions"]
    assert capsys.readouterr().out.splitlines()[-3:] == conclusions
    tomorrow = pd.read_csv(out / "forecasts.csv", index_col="asset").loc["Close"]
    losses = -PRICES["B"].pct_change().dropna()
    assert tomorrow["historical_var"] == pytest.approx(losses.nlargest(10).min())
    assert 0 < tomorrow["network_var"] < tomorrow["network_cvar"]
    PRICES["A"].to_csv(path)
    assert main([*command, "--resume"]) == 2
    assert "prices have changed" in capsys.readouterr().err


def test_a_quick_run_names_its_assets_and_refuses_one_before_training(tmp_path, capsys):
    PRICES.assign(B=np.exp(abs(STEPS[:, 1]).cumsum())).to_csv(tmp_path / "prices.csv")
    options = ["--quick", "--prices", str(tmp_path / "prices.csv"), "--out", str(tmp_path)]
    assert main(["run", "forecast", *options]) == 2
    printed = capsys.readouterr()
    assert "left out C, since --assets or --quick" in printed.out
    assert "the assets are A, B" in printed.out
    assert "forecasts no loss for B" in printed.err
    assert "network" not in printed.err


def test_a_verdict_needs_days_in_the_tail():
    scores = {"network": torch.randn(400), "garch": 1 + torch.randn(400)}
    assert "garch: better" in forecast.verdict("garch", scores, 0.025)
    assert "takes 1000 test days, not 400" in forecast.verdict("garch", scores, 0.01)


def test_the_least_drawdown_is_the_linear_programs(tmp_path):
    PRICES.to_csv(tmp_path / "prices.csv")
    options = ["--measure", "cdar", "--steps", "200", "--prices", str(tmp_path / "prices.csv")]
    assert main(["run", "portfolio", "--out", str(tmp_path), *options]) == 0
    results = json.loads((tmp_path / "results.json").read_text())["results"]
    equal, found, least = (row["train_cdar"] for row in results.values())
    assert 0.9999 * least < found < 1.005 * least < equal
