import pytest
import torch
from torchrisk.recipes import traffic

from tests.experiment.test_recipes import run
from torchrisk.envs import TrafficGrid

pytestmark = pytest.mark.slow
ROWS = ["pre_timed", "avg", "eut", "cpt"]


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ("--optimizer newton", ROWS + [f"heavy_{row}" for row in ROWS]),
        ("--gain 25", ROWS),
        ("--protocol paper --optimizer mps", ROWS),
    ],
)
def test_every_policy_is_scored_under_every_criterion(options, rows, tmp_path):
    results = run("traffic", tmp_path, "--quick", *options.split())
    columns = ["cpt_value", "mean_delay", "eut_value", "avg_value"]
    assert {row: list(values) for row, values in results.items()} == dict.fromkeys(rows, columns)
    # Only on the same road users is the delay saved plus the delay left one number.
    totals = [results[row]["avg_value"] + results[row]["mean_delay"] for row in ROWS]
    assert totals == pytest.approx([totals[0]] * 4, rel=0.02)


def test_at_the_usual_load_every_criterion_loses_by_leaving_the_corner():
    env = TrafficGrid()
    policy = env.make_policy().requires_grad_(False)
    reference = traffic.mean_delay(env.simulate(env.pre_timed_policy(), 50, seed=0))
    counts = []
    for weight in 10 - 5 * torch.cat([torch.zeros(1, 32), torch.eye(32)]):
        policy.weight.copy_(weight)
        counts.append(env.simulate(policy, 100, seed=1))
    for values in traffic.score(env, traffic.stack(counts), reference).values():
        assert (values[1:] < values[0]).all()
