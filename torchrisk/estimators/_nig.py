"""The normal inverse Gaussian distribution."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import broadcast_all


class _LogScaledK1(torch.autograd.Function):
    """`log(exp(z) K1(z))`. torch has the Bessel function but not its gradient."""

    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        k1 = torch.special.scaled_modified_bessel_k1(z)
        ctx.save_for_backward(z, k1)
        return k1.log()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        z, k1 = ctx.saved_tensors
        return grad * (1 - 1 / z - torch.special.scaled_modified_bessel_k0(z) / k1)


class NormalInverseGaussian(Distribution):
    """A normal variable whose variance is inverse Gaussian: skewed, with exponential tails.

    The arguments are the literature's alpha, beta, delta and mu, in that order.

    Args:
        steepness: Positive. The tails decay at the rates `steepness -+ asymmetry`.
        asymmetry: Smaller than `steepness` in size. Positive lengthens the right tail.
        scale: Positive.
        loc: The location.
        validate_args: As for any torch distribution.

    Examples:
        >>> NormalInverseGaussian(2.0, 0.0, 0.8, 1.0).variance
        tensor(0.4000)
    """

    support = constraints.real

    def __init__(
        self,
        steepness: Tensor | float,
        asymmetry: Tensor | float,
        scale: Tensor | float,
        loc: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        parameters = broadcast_all(steepness, asymmetry, scale, loc)
        self.steepness, self.asymmetry, self.scale, self.loc = parameters
        super().__init__(self.loc.shape, validate_args=validate_args)
        if self._validate_args and not (self.asymmetry.abs() < self.steepness).all():
            raise ValueError(
                f"asymmetry must be smaller in size than steepness={steepness}, got {asymmetry}"
            )

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        positive, real = constraints.positive, constraints.real
        return {"steepness": positive, "asymmetry": real, "scale": positive, "loc": real}

    @property
    def _gamma(self) -> Tensor:
        return ((self.steepness - self.asymmetry) * (self.steepness + self.asymmetry)).sqrt()

    @property
    def mean(self) -> Tensor:
        return self.loc + self.scale * self.asymmetry / self._gamma

    @property
    def variance(self) -> Tensor:
        return self.scale * self.steepness**2 / self._gamma**3

    def expand(self, batch_shape: Any, _instance: Any = None) -> "NormalInverseGaussian":
        new = self._get_checked_instance(NormalInverseGaussian, _instance)
        for name in self.arg_constraints:
            setattr(new, name, getattr(self, name).expand(batch_shape))
        Distribution.__init__(new, torch.Size(batch_shape), validate_args=False)
        new._validate_args = self._validate_args
        return new

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        noise = self.loc.new_empty((3, *self._extended_shape(sample_shape)))
        first, second, uniform = noise[0].normal_(), noise[1].normal_(), noise[2].uniform_()
        # Michael, Schucany and Haas's two roots, from the larger, which does not cancel.
        half = first.square() / (2 * self.scale * self._gamma)
        root = 1 + half + (half * (half + 2)).sqrt()
        variance = torch.where(uniform * (1 + root) < 1, root, 1 / root) * self.scale / self._gamma
        return self.loc + self.asymmetry * variance + variance.sqrt() * second

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        offset = value - self.loc
        distance = torch.hypot(self.scale, offset)
        argument = self.steepness * distance
        exponent = self.scale * self._gamma + self.asymmetry * offset - argument
        factor = self.steepness * self.scale / (math.pi * distance)
        return factor.log() + _LogScaledK1.apply(argument) + exponent
