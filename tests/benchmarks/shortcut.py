"""Where the constrained trainers end on the shortcut problem, whose answer is 4/9 = 0.444."""

import itertools

from tests.problems import chance_of_action_one, fit, shortcut
from torchrisk.policies import TabularPolicy
from torchrisk.training import CVaRConstrained

if __name__ == "__main__":
    for method, scale in itertools.product(("minibatch", "sa"), (1, 1000)):
        chances = []
        for seed in range(10, 15):
            policy, options = TabularPolicy(3, 2), {"method": method, "seed": seed}
            fit(
                CVaRConstrained(shortcut(scale), policy, tail=0.2, limit=3 * scale, **options), 3000
            )
            chances.append(f"{chance_of_action_one(policy):.3f}")
        print(f"{method}, costs times {scale}:", *chances, flush=True)
