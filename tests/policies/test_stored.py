"""What format 2 stored of policies and Gymnasium adapters opens, and acts as it did."""

import pickle

import pytest
import torch
from torch.testing import assert_close

from tests.policies import stored
from tests.problems import rare_losses
from tests.stored_objects import read
from tests.test_formats import FIXTURES
from torchrisk.policies import NetworkPolicy

FOLDER = FIXTURES / "format2"
SAVED = read(FOLDER / "players.pkl.xz")
each_policy = pytest.mark.parametrize("name", stored.ARGUMENTS)


@each_policy
def test_a_pickle_and_a_state_dict_act_alike_and_keep_their_statistics(name):
    pickled, state, expected = SAVED[name]
    loaded = stored.make(name)
    loaded.load_state_dict(state)
    for policy in (pickle.loads(pickled), loaded):
        assert_close(stored.behaviour(policy, name), expected)
        assert_close(policy.state_dict(), loaded.state_dict())
        moments = policy.network.encoder[0].moments
        assert_close(moments.scale.square().float(), state["network.encoder.0.variance"])


def test_an_image_that_was_read_flat_stays_so(tmp_path):
    _, state, expected = SAVED["flat image"]
    policy = stored.make("flat image", parts=[(2,), (9, 4, 1)])
    policy.load_state_dict(state)
    policy.save(tmp_path / "policy.pt")
    assert_close(
        stored.behaviour(NetworkPolicy.load(tmp_path / "policy.pt"), "flat image"), expected
    )


def test_the_policy_of_a_checkpoint_opens_given_its_environment():
    with pytest.raises(ValueError, match="env must be given"):
        NetworkPolicy.load(FOLDER / "ppo.ckpt")
    policy = NetworkPolicy.load(FOLDER / "ppo.ckpt", env=rare_losses(2, (0.05, 0.2)))
    state = torch.load(FOLDER / "ppo.ckpt")["state_dict"]
    assert_close(policy.network.head[1].weight, state["policy.network.head.1.weight"])
    assert_close(policy.network.return_state.break_even, state["policy.network.return_pace.par"])
    with pytest.raises(ValueError, match="trainer of a NetworkPolicy"):
        NetworkPolicy.load(FOLDER / "cvar_sgd.ckpt")


def test_adapters_and_actors_open_and_play_alike():
    for returns, pickled in SAVED["envs"]:
        assert torch.equal(stored.plays(pickle.loads(pickled)), returns)
    pickled, action = SAVED["actor"]
    assert pickle.loads(pickled).act([0.2] * 4, 1.0) == action
