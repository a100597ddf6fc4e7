from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrisk.functional as RF

COHERENT = [
    partial(RF.cvar, tail=0.23),
    partial(RF.evar, tail=0.4),
    *(
        partial(RF.spectral_risk, distortion=distortion)
        for distortion in (
            RF.MeanCVaRDistortion(0.2),
            RF.WangDistortion(0.5),
            RF.ProportionalHazardDistortion(0.6),
            RF.ExponentialDistortion(4.0),
            RF.ExtremileDistortion(3),
        )
    ),
]
CONVEX = [*COHERENT, partial(RF.entropic_risk, aversion=0.3)]
VAR = partial(RF.value_at_risk, tail=0.23)
SLACK = 1e-6

numbers = st.integers(-1000, 1000).map(lambda n: n / 10)
pairs = st.lists(st.tuples(numbers, numbers), min_size=1, max_size=30).map(
    lambda rows: torch.tensor(rows, dtype=torch.float64).T
)


@pytest.mark.slow
@pytest.mark.parametrize("risk", [*CONVEX, VAR])
@given(pairs, numbers)
def test_monotone_and_translation_equivariant(risk, pair, shift):
    x, y = pair
    assert risk(x) <= risk(x + y.abs()) + SLACK
    assert risk(x + shift).item() == pytest.approx(risk(x).item() + shift, abs=SLACK)


@pytest.mark.slow
@pytest.mark.parametrize("risk", [*COHERENT, VAR])
@given(pairs, st.floats(0.01, 100))
def test_positively_homogeneous(risk, pair, scale):
    assert risk(scale * pair[0]).item() == pytest.approx(scale * risk(pair[0]).item(), abs=SLACK)


@pytest.mark.slow
@pytest.mark.parametrize("risk", CONVEX)
@given(pairs, st.floats(0, 1))
def test_convex(risk, pair, share):
    x, y = pair
    assert risk(x.lerp(y, share)) <= risk(x).lerp(risk(y), share) + SLACK


@pytest.mark.slow
@pytest.mark.parametrize("risk", [*CONVEX, VAR, RF.cpt_value])
@given(pairs)
def test_only_the_distribution_matters(risk, pair):
    x, counts = pair[0], pair[1].abs().long() % 4 + 1
    repeated = risk(x.repeat_interleave(counts).flip(0)).item()
    assert risk(x, weights=counts).item() == pytest.approx(repeated, abs=SLACK)


@given(pairs, st.floats(0.001, 1))
def test_the_measures_are_ordered(pair, tail):
    x = pair[0]
    chain = torch.stack([RF.value_at_risk(x, tail), RF.cvar(x, tail), RF.evar(x, tail), x.max()])
    assert (chain.diff() >= -SLACK).all()
