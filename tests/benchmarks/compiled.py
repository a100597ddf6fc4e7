"""Steps a second of compiled rollouts beside eager ones, and beside gymnax's jitted cart-pole."""

import time
from functools import partial

import torch

from tests.benchmarks.timing import interleaved
from tests.envs.test_tetris import TensorTetris, soft_policy
from tests.rollout.cart_pole import CartPole, balancing_policy
from torchrisk.rollout import rollout

EPISODES = 256


def ours(env, policy, compile):
    batch = rollout(env, policy, EPISODES, seed=0, compile=compile)
    return batch.lengths.sum().item()


def gymnax_player(policy, horizon):
    """The same network and totals, with the whole episode inside one `lax.scan`."""
    import jax
    import jax.numpy as jnp
    from gymnax.environments.classic_control.cartpole import CartPole

    env = CartPole()
    rules = env.default_params
    weights = [jnp.asarray(parameter.detach().numpy()) for parameter in policy.parameters()]

    def episode(weights, key):
        def step(carry, key):
            observation, state, live, totals = carry
            hidden = observation
            for weight, bias in (weights[:2], weights[2:4]):
                hidden = jnp.tanh(weight @ hidden + bias)
            log_probs = jax.nn.log_softmax(weights[4] @ hidden + weights[5])
            action = jax.random.categorical(key, log_probs)
            observation, state, reward, done, *_ = env.step_env(key, state, action, rules)
            totals += jnp.where(live, jnp.array([1, reward, log_probs[action]]), 0)
            return (observation, state, live & ~done, totals), None

        first, rest = jax.random.split(key)
        start = (*env.reset_env(first, rules), jnp.array(True), jnp.zeros(3))
        return jax.lax.scan(step, start, jax.random.split(rest, horizon))[0][3]

    play = jax.jit(jax.vmap(episode, (None, 0)))
    keys = jax.random.split(jax.random.key(0), EPISODES)
    return lambda: int(play(weights, keys)[:, 0].sum())


def compare(title, env, policy, **peers):
    cases = {
        "eager": partial(ours, env, policy, False),
        "compiled": partial(ours, env, policy, True),
        **peers,
    }
    steps, first = {}, {}
    for name, case in cases.items():
        start = time.perf_counter()
        steps[name] = case()
        first[name] = time.perf_counter() - start
    speeds = [
        count / seconds
        for count, seconds in zip(steps.values(), interleaved(*cases.values()), strict=True)
    ]
    for name, speed in zip(cases, speeds, strict=True):
        row = f"{speed / 1e6:.3g} | {speed / speeds[0]:.1f} | {first[name]:.1f}"
        print(f"| {title} | {name} | {row} |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("| Problem | Path | Million steps a second | Times eager | First call, s |")
    env, policy = CartPole(horizon=500), balancing_policy()
    compare("cart-pole", env, policy, gymnax=gymnax_player(policy, env.horizon))
    compare("Tetris", TensorTetris(horizon=30), soft_policy(5))
