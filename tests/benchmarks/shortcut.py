"""Where the constrained trainers end on the shortcut problem, whose answer is 4/9 = 0.444."""

from tests.problems import chance_of_action_one, fit, shortcut
from torchrisk.policies import TabularPolicy
from torchrisk.training import CVaRConstrained

if __name__ == "__main__":
    for method in ("minibatch", "sa"):
        chances = []
        for seed in range(10, 13):
            policy = TabularPolicy(3, 2)
            options = {"method": method, "seed": seed, "validation_episodes": 0}
            fit(
                CVaRConstrained(shortcut(), policy, tail=0.2, limit=3, **options),
                3000,
                barebones=True,
            )
            chances.append(f"{chance_of_action_one(policy):.3f}")
        print(f"{method}:", *chances, flush=True)
