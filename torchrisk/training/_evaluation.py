"""The report on fresh episodes that a trainer ends with."""

from dataclasses import dataclass
from typing import Any

from torchrisk._distributed import gather_optional, world_size
from torchrisk.envs import Env
from torchrisk.policies import Policy
from torchrisk.rollout import Evaluation, evaluate
from torchrisk.rollout._evaluate_report import summarise
from torchrisk.training._state import Part


@dataclass(eq=False)
class Outcome(Part):
    evaluation: Evaluation | None = None

    def state_dict(self) -> dict[str, Any]:
        return {} if self.evaluation is None else {"evaluation": self.evaluation.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        saved = state.get("evaluation")
        self.evaluation = None if saved is None else Evaluation.from_state_dict(saved)


def evaluate_on_all_processes(
    env: Env, policy: Policy, tail: float, episodes: int, seed: int
) -> Evaluation:
    """Each plays `episodes` from its own seed, and gets the same report on them all."""
    report = evaluate(env, policy, tail=tail, episodes=episodes, seed=seed, quiet=True)
    if world_size() == 1:
        return report
    local = (report.returns, report.costs, report.lengths)
    shards = [None if each is None else each.to(env.device) for each in local]
    joined: Any = gather_optional(shards, [0.0] * len(shards))
    return summarise(joined[0], joined[1], joined[2].long(), tail=tail)
