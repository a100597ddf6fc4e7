import json
import math
import re

import gymnasium as gym
import pytest
import torch
from torchrisk.recipes import betting, hedging, inventory

import torchrisk.functional as RF
from tests.envs.test_gymnasium import Countdown
from torchrisk.cli import _recipes, main
from torchrisk.envs import BettingGame
from torchrisk.rollout import evaluate

pytestmark = pytest.mark.slow

MEAN_AND_CVAR = ["mean", "cvar"]
TABLES = {
    "worst-group": (
        ["mean", "reweighted", "cvar", "worst_group"],
        ["accuracy", "worst_class_accuracy"],
    ),
    "portfolio": (["equal_weight", "cvar", "linear_program"], ["train_cvar", "test_cvar"]),
    "betting": (["risk_neutral", "cvar", "ppo", "optimum"], MEAN_AND_CVAR),
    "tetris": (["risk_neutral", "cvar"], MEAN_AND_CVAR),
    "shortest-path": (
        ["unconstrained", "sa", "minibatch", "loose"],
        ["mean", "cost_var", "cost_cvar", "limit"],
    ),
}


def run(name, folder, *options):
    assert main(["run", name, "--out", str(folder), *options]) == 0
    return json.loads((folder / "results.json").read_text())["results"]


@pytest.mark.filterwarnings("ignore::UserWarning")  # Smoke runs are too short to meet a limit.
@pytest.mark.parametrize(
    "command",
    [
        *_recipes(),
        "gymnasium --env Pendulum-v1 --horizon 5",
    ],
)
def test_quick_run_and_its_resumption(command, tmp_path):
    name, *options = command.split()
    results = run(name, tmp_path, "--quick", *options)
    assert all(math.isfinite(value) for row in results.values() for value in row.values())
    if name in TABLES:
        rows, columns = TABLES[name]
        assert {row: list(values) for row, values in results.items()} == dict.fromkeys(
            rows, columns
        )
    if name == "betting":  # The demo ends with this sentence.
        last = json.loads((tmp_path / "results.json").read_text())["conclusions"][-1]
        value, low, high = map(
            float, re.search(r"(\S+) .95% interval (\S+) to (\S+)\)", last).groups()
        )
        assert low < value < high
        gain = results["cvar"]["cvar"] - results["risk_neutral"]["cvar"]
        assert value == pytest.approx(gain, abs=0.05)
    assert (tmp_path / "report.png").stat().st_size > 20_000
    assert list(tmp_path.glob("checkpoints/*.ckpt"))
    assert run(name, tmp_path, "--resume") == results


def test_portfolio_reaches_the_linear_program(tmp_path):
    results = run("portfolio", tmp_path)
    assert 0.9999 < results["cvar"]["train_cvar"] / results["linear_program"]["train_cvar"] < 1.005


def test_every_method_finds_the_cpt_optimum(tmp_path):
    results = run("cpt-lottery", tmp_path, "--evaluations", "400")
    best, of_the_mean = (results.pop(row)["cpt_value"] for row in ("cpt_optimum", "mean_optimum"))
    assert all(best - row["cpt_value"] < 0.03 * (best - of_the_mean) for row in results.values())


def test_the_neural_hedge_beats_the_delta(tmp_path):
    options = ["--steps", "60", "--days", "12", "--cost", "0.01", "--test_paths", "10000"]
    results = run("hedging", tmp_path, *options)
    assert results["cvar"]["cvar"] < 0.9 * results["delta"]["cvar"]


def test_resuming_names_the_checkpoint_of_a_stage_that_is_gone(tmp_path, capsys):
    results = run("hedging", tmp_path, "--quick", "--days", "2")
    # Version 0.1 trained another network, in a stage of this name.
    (tmp_path / "checkpoints/pathwise.ckpt").rename(tmp_path / "checkpoints/cvar.ckpt")
    assert run("hedging", tmp_path, "--resume") == results
    assert capsys.readouterr().out.count("Not resumed: cvar.ckpt.") == 1


def test_a_flag_that_a_manual_stage_cannot_use_is_named(tmp_path, capsys):
    run("hedging", tmp_path, "--quick", "--days", "2", "--trainer.gradient_clip_val=1")
    assert "pathwise: gradient_clip_val is not used" in capsys.readouterr().out


def test_the_delta_hedge_replicates_without_costs():
    env = hedging.ShortCall(250, cost=0)
    losses = -evaluate(env, hedging.delta_hedge, tail=1, episodes=4000, seed=0).returns
    assert losses.mean().abs() < 4 * losses.std() / 4000**0.5
    assert losses.std() < 0.5


@pytest.mark.parametrize(("lead_time", "cost_a_day"), [(1, 5.438), (2, 6.094), (3, 6.531)])
def test_the_inventory_optimum(lead_time, cost_a_day):
    env = inventory.LostSales(30, lead_time)
    policy, cost = inventory.mean_optimum(env)
    longer = inventory.mean_optimum(inventory.LostSales(31, lead_time))[1]
    assert longer - cost == pytest.approx(cost_a_day, abs=2e-3)
    played = evaluate(env, policy, tail=1, episodes=4000, seed=0, confidence=0.999).mean
    assert played.low < -cost < played.high


def test_the_betting_optimum():
    assert betting.optimum(BettingGame(), 0.2)["cvar"] == pytest.approx(6.892, abs=5e-4)
    stakes, chances = 2 * torch.arange(9.0), torch.tensor([0.8, 0.2]).expand(9, 2)
    one_bet = -RF.cvar(torch.stack([-stakes, stakes], 1), 0.5, weights=chances, dim=1)
    best = betting.optimum(BettingGame(rounds=1), 0.5)
    assert best == pytest.approx({"mean": 0.6 * 16, "cvar": one_bet.max().item()}, rel=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_gymnasium_takes_a_limit_on_an_ids_cost(tmp_path):
    gym.register("CostlyCountdown-v0", Countdown, max_episode_steps=9)
    options = ["--env", "CostlyCountdown-v0", "--methods", "[ppo]", "--limit", "20"]
    results = run("gymnasium", tmp_path, "--quick", *options)
    # The longest episodes, a quarter of all, cost 13 whatever the policy.
    assert {row: values["cost_cvar"] for row, values in results.items()} == {
        "ppo": 13,
        "constrained": 13,
    }
