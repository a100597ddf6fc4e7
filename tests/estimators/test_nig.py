import pytest
import torch
from scipy import stats

from torchrisk.estimators import NormalInverseGaussian

PARAMETERS = [(2.0, 0.2, 0.8, 0.04), (30.0, -25.0, 50.0, 1.0), (0.5, 0.4, 0.01, 0.0)]


@pytest.mark.parametrize("parameters", PARAMETERS)
def test_agrees_with_scipy(parameters):
    steepness, asymmetry, scale, loc = parameters
    reference = stats.norminvgauss(steepness * scale, asymmetry * scale, loc, scale)
    ours = NormalInverseGaussian(*torch.tensor(parameters, dtype=torch.float64))
    samples = ours.sample((20_000,))
    assert ours.log_prob(samples[:50]).tolist() == pytest.approx(reference.logpdf(samples[:50]))
    assert (ours.mean.item(), ours.variance.item()) == pytest.approx(reference.stats())
    assert stats.ks_2samp(samples, reference.rvs(20_000, random_state=0)).pvalue > 0.001


def test_gradcheck():
    def log_prob(values):
        return NormalInverseGaussian(*values[:4]).log_prob(values[4:])

    values = torch.tensor([*PARAMETERS[0], -3, 0.1, 40], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(log_prob, values)


def test_shapes_and_validation():
    batch = NormalInverseGaussian(torch.full((3,), 2.0), 0.0, 1.0, 0.0).expand((2, 3))
    assert batch.log_prob(batch.sample((5,))).shape == (5, 2, 3)
    with pytest.raises(ValueError, match="asymmetry must be smaller"):
        NormalInverseGaussian(1.0, 1.0, 1.0, 0.0)
