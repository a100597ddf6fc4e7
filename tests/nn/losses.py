"""One of each loss module."""

from functools import partial

import pytest

import torchrisk
import torchrisk.functional as RF

LOSSES = {
    "mean": torchrisk.MeanLoss,
    "cvar": partial(torchrisk.CVaRLoss, 0.3),
    "gcvar": partial(torchrisk.GCVaRLoss, 0.3, maximize=False),
    "rockafellar_uryasev": partial(torchrisk.RockafellarUryasevLoss, 0.3),
    "spectral": partial(torchrisk.SpectralRiskLoss, RF.WangDistortion(0.5)),
    "cpt": partial(torchrisk.CPTLoss, maximize=False),
    "entropic": partial(torchrisk.EntropicRiskLoss, 0.5),
    "evar": partial(torchrisk.EVaRLoss, 0.3),
    "chi_square": partial(torchrisk.ChiSquareLoss, 0.7),
    "trimmed": partial(torchrisk.TrimmedCVaRLoss, 0.6, 0.15),
}
each_loss = pytest.mark.parametrize("make", LOSSES.values(), ids=LOSSES)


def value_and_gradients(loss, *inputs, **options):
    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    value = loss(*inputs, **options)
    value.sum().backward()
    return value.detach(), *(tensor.grad for tensor in inputs)
