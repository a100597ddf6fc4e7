import math

import pytest
import torch

from torchrisk._running import RunningMoments


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def fed(stream, shape=(), **options):
    moments = RunningMoments(shape, **options)
    for values in stream:
        moments.update(values)
    return moments


def assert_moments_of(moments, rows):
    torch.testing.assert_close(moments.location, rows.mean(0))
    torch.testing.assert_close(moments.scale, rows.std(0, correction=0))


@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (1000, 1), (0, 1000), (0, 1e-3)])
def test_tame_values_give_the_moments_of_the_window(shift, unit):
    stream = shift + unit * normal(30, 4, 2, 3)
    assert_moments_of(fed(stream, (3,), window=20), stream[-20:].reshape(-1, 3))
    assert_moments_of(fed(stream[:, 0, 0, 0], window=20), stream[-20:, 0, 0, 0])


@pytest.mark.parametrize("spike", [1e9, -1e9, 1e300, math.inf, math.nan])
@pytest.mark.parametrize("place", [0, 1, 11])
def test_a_single_wild_value_is_skipped(spike, place):
    stream = normal(12)
    stream[place] = spike
    assert_moments_of(fed(stream), torch.cat([stream[:place], stream[place + 1 :]]))


@pytest.mark.parametrize("spike", [1e9, -9999.0])
@pytest.mark.parametrize("place", [0, 1])
def test_a_wild_row_is_gone_by_the_second_batch_and_spares_other_features(spike, place):
    stream = normal(2, 256, 2)
    stream[place, 7, 0] = spike
    moments = fed(stream, (2,))
    assert abs(moments.scale[0] / stream[1 - place, :, 0].std(correction=0) - 1) < 0.01
    torch.testing.assert_close(moments.scale[1], stream[..., 1].std(correction=0))


@pytest.mark.parametrize(("factor", "updates"), [(1e6, 8), (1e-6, 50)])
def test_a_lasting_change_of_scale_is_followed(factor, updates):
    stream = torch.cat([normal(50, 8), factor * normal(updates, 8, seed=1)])
    assert float(fed(stream).scale) == pytest.approx(float(stream[-50:].std(correction=0)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_constant_has_no_scale(dtype):
    moments = fed(torch.full((count,), 0.1, dtype=dtype) for count in (3, 7, 1, 1001))
    assert moments.location == torch.tensor(0.1, dtype=dtype)
    assert moments.scale == 0


def test_a_rare_feature_counts_but_for_its_spike_and_keeps_its_scale():
    stream = torch.zeros(40, 16, dtype=torch.float64)
    stream[5, 0] = stream[30, 3] = 1
    stream[0, 0] = 1e9
    moments = fed(stream, window=40)
    assert_moments_of(moments, stream[1:].flatten())
    for _ in range(45):
        moments.update(torch.zeros(16))
    assert moments.location == 0
    assert float(moments.scale) == pytest.approx((1 / 640) ** 0.5, rel=0.01)


def test_masked_and_infinite_values_are_left_out():
    values, moments = normal(9, 2), RunningMoments((2,), window=2)
    padded = torch.cat([values, torch.tensor([[1e9, 5.0], [math.inf, math.nan]])])
    moments.update(padded, torch.arange(11) != 9)
    assert_moments_of(moments, values)
    moments.update(padded, torch.zeros(11, 2, dtype=torch.bool))
    moments.update(padded[:0])
    assert_moments_of(moments, values)


def test_filled_moments_go_on_as_if_they_had_been_measured():
    values = normal(10, 2)
    filled = RunningMoments((2,), window=4).half()
    filled.fill(values.mean(0), values.std(0, correction=0), 10)
    assert_moments_of(filled, values)
    filled.update(values + 1)
    assert_moments_of(filled, torch.cat([values, values, values, values + 1]))


@pytest.mark.slow
def test_it_compiles_whole():
    stream, moments = normal(3, 5), RunningMoments()
    update = torch.compile(moments.update, fullgraph=True, backend="aot_eager")
    for values in stream:
        update(values)
    assert_moments_of(moments, stream.flatten())
