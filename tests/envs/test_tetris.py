import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.envs import naive_tetris
from tests.oracles import assert_mean
from torchrisk.envs import Noise, Tetris
from torchrisk.envs._tetris._games import kernel_rules, kernel_vectors
from torchrisk.envs._tetris._kernel import evaluate
from torchrisk.policies import LinearSoftmaxPolicy
from torchrisk.rollout import RolloutRequest, TransitionTilt, rollout

pytestmark = pytest.mark.slow

SIZES = [(10, 20), (4, 4), (6, 9), (9, 28)]


class TensorTetris(Tetris):
    """A subclass is never given to the kernel."""


def soft_policy(divisor=10):
    return LinearSoftmaxPolicy(8, weight=torch.tensor(Tetris.THIERY_SCHERRER_WEIGHTS) / divisor)


def random_states(env, count):
    random = np.random.default_rng(0)
    for index in range(count):
        board = naive_tetris.random_board(random, env.height, env.width)
        state = torch.tensor([[*naive_tetris.masks(board), index % 7]], dtype=torch.int32)
        yield board, env.pieces[index % 7], state


@pytest.mark.parametrize(("width", "height"), SIZES)
def test_features_and_moves_equal_the_naive_game(width, height, device):
    env, cleared = Tetris(width=width, height=height, scores=(1, 2, 3, 4)).to(device), 0
    for board, letter, state in random_states(env, 42):
        state = state.to(device)
        legal = env.action_mask(state)[0].nonzero().flatten()
        expected = sorted(naive_tetris.placements(board, letter))
        assert len(legal) == len(expected)
        if expected:
            step = env.step(state.expand(len(legal), -1), legal, Noise(len(legal), device=device))
            columns = env.observe(state)[0, legal], step.reward[:, None], step.state[:, :-1]
            rows = torch.cat([column.double() for column in columns], 1)
            assert sorted(map(tuple, rows.tolist())) == expected
            cleared += step.reward.sum()
    assert cleared > 0


@pytest.mark.parametrize(("width", "height"), SIZES)
def test_the_kernel_has_the_tensor_features(width, height):
    env = Tetris(width=width, height=height)
    rules, weights = kernel_rules(env), np.ones(8, np.float32)
    for _, _, state in random_states(env, 140):
        work, legal = kernel_vectors(env), env.action_mask(state)[0]
        evaluate(rules, weights, state[0, :-1].numpy(), state[0, -1].item(), work)
        lanes = rules[0].shape[-1]
        features = torch.from_numpy(work[2]).view(-1, 8, lanes).transpose(1, 2).flatten(0, 1)
        assert_close(features[: len(legal)][legal], env.observe(state)[0, legal].float())


def test_kernel_games_replay_on_the_tensor_path():
    env, policy = Tetris(width=6, height=8, horizon=40), soft_policy()
    batch = rollout(env, policy, 30, record=True, entropy=True)
    steps, totals = batch.trajectories, torch.zeros(3, 30)
    for time in range(env.horizon):
        live = (time < batch.lengths).nonzero().flatten()
        state, action = steps.states[live, time], steps.actions[live, time]
        logits = policy(env.observe(state), None).masked_fill(~env.action_mask(state), -1e9)
        choices = torch.distributions.Categorical(logits=logits)
        step = env.step(state, action, Noise(len(live)))
        assert torch.equal(step.state[:, :-1], steps.states[live, time + 1, :-1])
        terms = torch.stack([step.reward, choices.log_prob(action), choices.entropy()])
        totals = totals.index_add(1, live, terms)
    assert torch.equal(batch.truncated, env.action_mask(batch.final_state).any(1))
    assert 0 < batch.truncated.sum() < 30
    played, mix = torch.stack([batch.returns, batch.log_prob, batch.entropy]), torch.randn(3, 30)
    assert_close(played, totals, rtol=1e-3, atol=1e-3)
    ours, theirs = (torch.autograd.grad((mix * x).sum(), policy.weight) for x in (played, totals))
    assert_close(ours, theirs, rtol=1e-3, atol=1e-2)


def test_games_do_not_depend_on_the_thread_count():
    def play(threads):
        torch.set_num_threads(threads)
        batch = rollout(Tetris(horizon=100), soft_policy(), 50, seed=3)
        return batch.final_state.tolist(), batch.log_prob.tolist()

    assert play(3) == play(1)


WITHOUT_A_CACHE = """
import sys, numba.core.caching, torch

def refuse(locator):
    raise PermissionError

numba.core.caching._CacheLocator.ensure_cache_path = refuse
from torchrisk.envs._tetris._simd import LANES
from torchrisk.rollout import rollout

batch = rollout(*torch.load(sys.argv[1], weights_only=False), 20, seed=3, entropy=True)
torch.save([LANES, batch.final_state, batch.entropy, batch._slopes], sys.argv[1])
"""


def test_a_narrow_processor_with_no_writable_cache_plays_the_same_games(tmp_path):
    pair, file = (Tetris(width=11, horizon=100), soft_policy()), tmp_path / "games.pt"
    torch.save(pair, file)
    variables = {**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    subprocess.run([sys.executable, "-c", WITHOUT_A_CACHE, file], env=variables, check=True)
    batch = rollout(*pair, 20, seed=3, entropy=True)
    expected = [8, batch.final_state, batch.entropy, batch._slopes]
    assert_close(torch.load(file), expected, rtol=0, atol=0)


def test_the_default_policy_plays_in_the_kernel():
    env = Tetris(horizon=5)
    assert env.fused_rollout(env.make_policy(), RolloutRequest(episodes=2, seed=0)) is not None


def test_published_weights_clear_the_published_lines():
    env = Tetris(height=10, scores=(1, 2, 3, 4), horizon=10**6)
    lines = rollout(env, soft_policy(1), 1000, greedy=True, seed=0).returns
    assert_mean(lines, 3896, slack=85)


@pytest.mark.parametrize("kind", [Tetris, TensorTetris])
@torch.no_grad()
def test_a_tilt_hastens_defeat_and_its_ratios_undo_that(kind):
    rules = {"width": 5, "height": 6, "horizon": 8}
    lost = ~rollout(Tetris(**rules), soft_policy(), 200_000).truncated
    tilted = rollout(kind(**rules), soft_policy(), 4000, tilt=TransitionTilt(0.1, share=0.8))
    assert (~tilted.truncated).float().mean() > 1.5 * lost.float().mean()
    assert_mean(tilted.log_ratio.exp(), 1.0)
    assert_mean(tilted.log_ratio.exp() * ~tilted.truncated, lost.double().mean(), slack=0.002)


def test_render():
    drawn = Tetris(width=4, height=4).render(torch.tensor([3, 0, 1, 0, 4]))
    assert drawn.split("\n") == ["piece T", "|....|", "|....|", "|#...|", "|#.#.|", "+----+"]
