"""The policy interface."""

from torch import Tensor, nn

from torchrisk.policies._distributions import ActionDistribution, Categorical


class Policy(nn.Module):
    """Base class of policies. Subclass it and write `forward`.

    `forward` must be a deterministic function of its inputs and parameters, with no dropout,
    batch statistics or hidden state, since log-probabilities are recomputed in the backward pass.

    Attributes:
        default_lr: The Adam learning rate that trainers use unless given one.
        sees_progress: Whether `forward` takes two more `[batch]` arguments: each episode's cost
            so far, and the number of steps that it has taken.
    """

    default_lr: float = 3e-3
    sees_progress: bool = False

    def forward(self, observation: Tensor, return_so_far: Tensor) -> Tensor:
        """Logits `[batch, ..., actions]`, from observations and each episode's total reward."""
        raise NotImplementedError

    def action_distribution(self, output: Tensor, mask: Tensor | None) -> ActionDistribution:
        """The distribution that `forward`'s output stands for. Override it for your own."""
        return self._distribution(output, mask)

    def _inputs_read(self) -> tuple[str, ...]:
        """The arguments after the observation on which `forward` may depend."""
        return ("return_so_far", "cost_so_far", "step")[: 3 if self.sees_progress else 1]

    # Subclasses written against format 1 override this name.
    def _distribution(self, output: Tensor, mask: Tensor | None) -> ActionDistribution:
        return Categorical(output, mask)


def policy_inputs(
    policy: Policy, observation: Tensor, return_so_far: Tensor, cost_so_far: Tensor, step: Tensor
) -> tuple[Tensor, ...]:
    """The arguments that this policy's `forward` takes."""
    inputs = (observation, return_so_far, cost_so_far, step)
    return inputs if policy.sees_progress else inputs[:2]
