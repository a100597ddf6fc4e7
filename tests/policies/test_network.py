import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.testing import assert_close

from tests.problems import fit
from torchrisk.envs import BettingGame, Noise
from torchrisk.policies import ActionModule, MLPPolicy, NetworkPolicy
from torchrisk.policies._distributions import ClippedGaussian
from torchrisk.policies._inputs import Standardizer
from torchrisk.training import CVaRSGD

KINDS = {
    "discrete": {"num_actions": 3},
    "several": {"num_actions": [2, 3]},
    "ordered": {"num_actions": 5, "ordered": True},
    "real": {"action_bounds": ([-2.0, 0.0], [2.0, math.inf])},
}


def trained(kind="discrete", **options):
    policy = NetworkPolicy([3], horizon=5, hidden=(8,), **KINDS[kind], **options)
    for parameter in policy.parameters():
        parameter.detach().normal_(std=0.5)
    for state in (policy.network.return_state, policy.network.cost_state):
        state.gain.fill_(0.7)
        state.break_even.normal_()
    return policy


def inputs(count=6):
    return torch.randn(count, 3), torch.randn(count), torch.randn(count), torch.arange(count)


def test_leaving_a_total_out_is_hiding_it():
    network, (seen, earned, spent, step) = trained().network, inputs()
    network.cost_state.gain.zero_()
    assert_close(network(seen, earned, None, step), network(seen, earned, spent, step))
    assert not torch.allclose(network(seen, None, None, step), network(seen, earned, None, step))
    network.return_state.gain.zero_()
    assert_close(network(seen, None, None, step), network(seen, earned, spent, step))


@pytest.mark.parametrize("cost", [False, True])
def test_a_total_with_zeroed_weights_is_as_if_hidden(cost):
    network, given = trained().network, inputs()
    state = network.cost_state if cost else network.return_state
    state.gain.zero_()
    hidden = network(*given)
    state.gain.fill_(1)
    network.zero_weights_of_total(cost=cost)
    assert_close(network(*given), hidden)


def test_a_policy_without_a_clock_reads_the_observation_alone(tmp_path):
    policy, (seen, *rest) = trained(clock=False), inputs()
    policy.save(tmp_path / "policy.pt")
    loaded = NetworkPolicy.load(tmp_path / "policy.pt")
    assert torch.equal(loaded(seen, *(10 * each for each in rest)), policy(seen, *rest))
    assert (loaded.clock, loaded.target) == (False, None)
    assert not BettingGame().make_policy(clock=False).clock


def test_a_policy_loads_from_its_trainers_checkpoint(tmp_path):
    env = BettingGame()
    policy = env.make_policy(hidden=(5,))
    trainer = fit(CVaRSGD(env, policy, tail=0.5, episodes=8, validation_episodes=0, seed=0), 2)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    given = torch.randn(6, 7), *inputs()[1:]
    assert torch.equal(NetworkPolicy.load(tmp_path / "last.ckpt")(*given), policy(*given))


def test_an_image_among_other_observations_is_convolved_and_scaled_as_one():
    policy = NetworkPolicy([102], horizon=5, num_actions=2, parts=[(2,), (10, 10, 1)])
    assert sum(isinstance(layer, nn.Conv2d) for layer in policy.modules()) == 1
    seen = torch.cat([1000 + torch.randn(500, 2), 255 * torch.rand(500, 100)], 1)
    policy.network.update_statistics(seen)
    vector, image, _ = policy.network.features(seen, None, None, torch.zeros(500).long())
    assert image.shape == (500, 10, 10, 1)
    assert_close(
        image.flatten(1), (seen[:, 2:] - seen[:, 2:].mean()) / seen[:, 2:].std(), atol=1e-3, rtol=0
    )
    assert_close(vector.std(0, correction=0), torch.ones(2))
    with pytest.raises(ValueError, match="parts must fill"):
        NetworkPolicy([103], horizon=5, num_actions=2, parts=[(2,), (10, 10, 1)])


@pytest.mark.parametrize("wild", [-9999.0, 1e9, math.nan])
@pytest.mark.parametrize("when", [0, 7])
def test_one_wild_reading_leaves_the_scale_alone(wild, when):
    standardizer = Standardizer([2])
    for update in range(8):
        rows = 1000 + torch.randn(500, 2)
        rows[3, 0] = wild if update == when else 1000
        standardizer.update(rows)
    assert_close(standardizer.gain, torch.ones(2), atol=0.05, rtol=0)
    assert_close(standardizer.mean, torch.full((2,), 1000.0), atol=0.07, rtol=0)


def test_only_valid_rows_count_and_a_constant_says_nothing():
    standardizer = Standardizer([2])
    rows = torch.tensor([[1.0, 0.1], [50.0, 9.0], [5.0, 0.1]])
    standardizer.update(rows, torch.tensor([True, False, True]))
    assert standardizer(rows[::2]).tolist() == [[-1, 0], [1, 0]]


def test_a_clipped_normal_has_its_density_inside_and_its_mass_at_the_bounds():
    output = torch.tensor([[0.5], [math.log(0.2)]]).expand(3, 2, 1)
    choices = ClippedGaussian(output, torch.tensor([[1.0], [5.0]]))
    normal = stats.norm(0.5, 0.2)
    expected = [normal.logcdf(-1), normal.logpdf(0), normal.logsf(1)]
    found = choices.log_prob(torch.tensor([[1.0], [3.0], [5.0]]))
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    np.testing.assert_allclose(choices.entropy(), normal.entropy(), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_acting_and_scoring_are_one_graph(kind):
    policy, given = trained(kind), inputs()
    action = policy.action_distribution(policy(*given), None).sample(Noise(6, seed=0)).detach()

    def score(seen, earned, spent, step):
        features = policy.network.features(seen, earned, None, step)
        choices = policy.action_distribution(policy._from_features(*features), None)
        return choices.log_prob(action), choices.entropy()

    torch.compiler.reset()
    assert_close(torch.compile(score, fullgraph=True, backend="eager")(*given), score(*given))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "clock"), [("real", False), ("several", True)])
def test_an_exported_policy_takes_the_greedy_action_at_any_batch_size(kind, clock):
    policy, count = trained(kind, clock=clock), 4 if clock else 1
    batch = {0: torch.export.Dim("batch")}
    program = torch.export.export(
        ActionModule(policy), inputs()[:count], dynamic_shapes=[batch] * count
    )
    given = inputs(40)
    greedy = policy.action_distribution(policy(*given), None).mode()
    assert_close(program.module()(*given[:count]), greedy)


def test_a_lone_size_and_a_text_file_are_refused(tmp_path):
    with pytest.raises(TypeError, match="hidden must be a sequence"):
        BettingGame().make_policy(hidden=64)
    (tmp_path / "notes.txt").write_text("a policy")
    with pytest.raises(ValueError, match="path must be"):
        NetworkPolicy.load(tmp_path / "notes.txt")


def test_an_action_module_asks_for_what_its_policy_reads():
    policy, (seen, earned, _, step) = trained(), inputs()
    policy.network.cost_state.gain.zero_()
    with pytest.raises(ValueError, match="return_so_far and step must be given"):
        ActionModule(policy)(seen)
    only_last = torch.tensor([False, False, True]).expand(6, 3)
    assert ActionModule(policy)(seen, earned, step=step, mask=only_last).tolist() == [2] * 6
    assert ActionModule(MLPPolicy(3, 2)).needs == ()
    assert ActionModule(MLPPolicy(3, 2, return_scale=1)).needs == ("return_so_far",)
