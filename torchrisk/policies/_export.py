"""A policy as a plain module from observations to actions."""

from torch import Tensor, nn

from torchrisk._checks import check_type
from torchrisk.policies._base import Policy, policy_inputs


class ActionModule(nn.Module):
    """A policy's greedy actions, as a module for `torch.export` or ONNX.

    Observations and actions are those of the `Env`: a batch of them, with discrete ones counted
    from 0. Give only the further inputs that the policy reads.

    Args:
        policy: The policy, which is shared and not copied.

    Attributes:
        needs: The names of the inputs that must be given beside the observation.

    Examples:
        >>> import torch
        >>> from torchrisk.policies import NetworkPolicy
        >>> policy = NetworkPolicy([3], horizon=200, action_bounds=([-2], [2]), clock=False)
        >>> ActionModule(policy)(torch.zeros(5, 3)).shape
        torch.Size([5, 1])
    """

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        check_type("policy", policy, Policy)
        self.policy, self.needs = policy, policy._inputs_read()

    def forward(
        self,
        observation: Tensor,
        return_so_far: Tensor | None = None,
        cost_so_far: Tensor | None = None,
        step: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """The totals and the number of steps so far are `[batch]`. `mask` is true where legal."""
        given = {"return_so_far": return_so_far, "cost_so_far": cost_so_far, "step": step}
        if missing := [name for name in self.needs if given[name] is None]:
            raise ValueError(
                f"{' and '.join(missing)} must be given, since this policy reads "
                f"{', '.join(self.needs)}. One from env.make_policy(clock=False) reads the "
                "observation alone."
            )
        zeros = observation.new_zeros(observation.shape[0]).float()
        inputs = [zeros if total is None else total for total in (return_so_far, cost_so_far)]
        inputs.append((zeros if step is None else step).long())
        output = self.policy(*policy_inputs(self.policy, observation, *inputs))
        return self.policy.action_distribution(output, mask).mode()
