"""Optima on the boundary, the spellings of bounds, and the scales taken from them."""

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

from torchrisk.optim import MPS, SPSA, NewtonSPSA

STEPS = {SPSA: 150, NewtonSPSA: 150, MPS: 30}
each_kind = pytest.mark.parametrize("kind", STEPS)
CENTRE = torch.tensor([0.5, -2, 3])


def minimise(kind, function, x, **options):
    optimizer = kind([x], seed=0, **options)
    for _ in range(STEPS[kind]):
        optimizer.step(lambda: function(x))
    return x


def squared_distance(x):
    return (x - CENTRE).square().sum()


def steep(x):
    return 100 * x[0] + (x[1:] - 0.5).square().sum()


@pytest.mark.slow
@each_kind
def test_a_start_at_an_optimum_on_the_boundary_stays(kind, device):
    x = torch.tensor([0, 0.5, 0.5, 0.5, 0.5, 0.5], device=device)
    optimizer = kind([x], bounds=(0, 1), seed=0)
    for _ in range(25):
        optimizer.step(lambda: steep(x))
        assert steep(x) < 1e-6


def test_the_papers_form_perturbs_an_element_at_its_bound():
    x, seen = torch.tensor([0, 0.5]), []
    optimizer = SPSA([x], lr=0.01, perturbation=0.25, bounds=(0, 1), active_set=False, seed=0)
    optimizer.step(lambda: seen.append(x[0].item()) or steep(x))
    assert sorted(seen) == [0, 0.25]
    assert abs(x[1] - 0.5) == pytest.approx(0.01 * 100 * 0.25 / (2 * 0.25))


@pytest.mark.slow
@each_kind
@pytest.mark.parametrize("start", [0.0, 0.5])
def test_a_quadratic_in_a_box_ends_at_scipys_optimum(kind, start):
    matrix = torch.tensor([[2, 0.5, 0, 0], [0, 1, 0, 0], [0, 0.1, 1, 0.5], [0, 0, 0, 1]]).double()
    target = torch.tensor([-20, 15, 0.9, 0.1]).double()
    exact = scipy.optimize.lsq_linear(matrix.numpy(), target.numpy(), (0, 1), method="bvls")
    assert 0 < np.count_nonzero(exact.active_mask) < 4
    x = torch.full((4,), start).double()
    minimise(kind, lambda x: (matrix @ x - target).square().sum(), x, bounds=(0, 1))
    assert x.tolist() == pytest.approx(exact.x, abs=0.02)


@pytest.mark.slow
@each_kind
def test_an_optimum_on_a_face_of_the_simplex(kind):
    def onto_simplex(parameters):
        totals = parameters[0].sort(descending=True).values.cumsum(0)
        return (parameters[0] - ((totals - 1) / torch.arange(1, 4)).max()).clamp(min=0)

    x, optimum = torch.tensor([1.0, 0, 0]).double(), torch.tensor([0, 0.3, 0.7]).double()
    minimise(kind, lambda x: 30 * x[0] + (x - optimum).square().sum(), x, projection=onto_simplex)
    assert_close(x, optimum, atol=0.02, rtol=0)


@pytest.mark.slow
@each_kind
@pytest.mark.parametrize("source", ["bounds", "scale"])
def test_elements_of_very_different_sizes(kind, source):
    ranges, optimum = torch.tensor([0.008, 8, 24_000]).double(), torch.tensor([0.2, 0.9, 0.6])
    low = torch.tensor([0, 1000, -1000])
    options = {"bounds": (low, low + ranges), "scale": (ranges / 5).tolist()}
    x = low + ranges / 2
    minimise(
        kind,
        lambda x: ((x - low) / ranges - optimum).square().sum(),
        x,
        **{source: options[source]},
    )
    assert_close(((x - low) / ranges).float(), optimum, atol=0.01, rtol=0)


@pytest.mark.slow
@each_kind
@pytest.mark.filterwarnings("error")
def test_loose_bounds_that_reach_an_overflow(kind):
    x = minimise(kind, lambda x: ((x - 1).exp() - x).sum(), torch.zeros(2), bounds=(-1e6, 1e6))
    assert x.tolist() == pytest.approx([1, 1], abs=0.02)


@pytest.mark.slow
@each_kind
@pytest.mark.parametrize(("start", "high"), [(1, 1e6), (0, 1e6), (1, 100)])
def test_one_loose_side_does_not_pin_elements_to_the_other(kind, start, high):
    x = minimise(kind, squared_distance, torch.full((3,), float(start)), bounds=(0, high))
    assert x.tolist() == pytest.approx([0.5, 0, 3], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("origin", "unit"), [(0, 1e-3), (0, 1e3), (1000, -1)])
def test_a_loose_side_in_any_unit_and_without_curvature(origin, unit):
    x, bounds = torch.full((3,), origin + unit).double(), sorted([origin, origin + 1000 * unit])
    minimise(SPSA, lambda x: ((x - origin) / unit - CENTRE).abs().sum(), x, bounds=bounds)
    assert ((x - origin) / unit).tolist() == pytest.approx([0.5, 0, 3], abs=0.05)


@pytest.mark.parametrize("high", [1e3, 1e6])
def test_a_loose_side_is_noticed_where_noise_hides_every_gain(high):
    """Leaving the bound gains 1 at most, which is two standard deviations."""
    x, noise = torch.zeros(1), np.random.default_rng(0)
    minimise(SPSA, lambda x: (x - 1).square() + 0.5 * noise.normal(), x, bounds=(0, high))
    assert x.item() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("common", [True, False])
def test_noise_at_an_active_bound_does_not_narrow_the_search(common):
    x, seen = torch.tensor([0, 0.5]), []
    optimizer = SPSA([x], bounds=(0, 1), common_random_numbers=common, seed=0)

    def closure():
        seen.append(x[1].item())
        return x[0] + 100 * (x[1] - 0.5) ** 2 + 1e-4 * (1e5 * x[0] + 7 * torch.rand(())).sin()

    for _ in range(60):
        seen.clear()
        optimizer.step(closure)
    assert max(seen) - min(seen) == pytest.approx(2 * 0.01 / 60**0.101, rel=0.01)


@pytest.mark.slow
@each_kind
@pytest.mark.parametrize("high", [1e12, 1e20])
def test_huge_bounds_do_not_round_the_slope_away(kind, high):
    x = minimise(kind, squared_distance, torch.zeros(3), bounds=(-high, high))
    assert_close(x, CENTRE, atol=0.02, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("high", [300, 1e5])
def test_mps_finds_a_well_that_its_first_candidates_all_miss(high):
    x = torch.zeros(3)
    minimise(MPS, lambda x: -(-squared_distance(x) / 4).exp(), x, bounds=(-high, high))
    assert_close(x, CENTRE, atol=0.05, rtol=0)


@each_kind
def test_loose_bounds_beside_tight_ones_ask_for_a_scale(kind):
    x = torch.ones(3)
    with pytest.warns(UserWarning, match="Give each a scale"):
        kind([x], bounds=[(0, 1e6), (0, 2), (0, 1e6)], seed=0).step(lambda: squared_distance(x))


def test_a_large_offset_is_not_lost_to_rounding():
    x = minimise(SPSA, lambda x: 1000 + (x - 0.3).square().sum(), torch.zeros(3), bounds=(-1, 1))
    assert x.tolist() == pytest.approx([0.3] * 3, abs=0.01)


def corners(parameters, bounds):
    """Where a step leaves parameters that start far below their bounds, and far above."""
    found = []
    for far in (-99.0, 99.0):
        optimizer = SPSA([p.fill_(far) for p in parameters], lr=0, perturbation=1, bounds=bounds)
        optimizer.step(lambda: 0.0)
        found.append(torch.cat([parameter.flatten() for parameter in parameters]).tolist())
    return found


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shapes", [[(3,)], [(), (1, 2)]])
@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (None, 3), (4, None)],
        np.array([(0, 1), (-np.inf, 3), (4, np.inf)]),
        scipy.optimize.Bounds([0, -np.inf, 4], [1, 3, np.inf]),
        ([0, -np.inf, 4], [1, 3, np.inf]),
    ],
)
def test_scipys_spellings(bounds, shapes):
    assert corners([torch.zeros(shape) for shape in shapes], bounds) == [[0, -99, 4], [1, 3, 99]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (([0, 0], [1, 2]), [[0, 0], [1, 2]]),
        ((torch.tensor([0, 1]), torch.tensor([2, 3])), [[0, 1], [2, 3]]),
        ([(0, 5), (1, 2)], [[0, 1], [5, 2]]),
        ([(0, None), (0, 1)], [[0, 0], [99, 1]]),
        (scipy.optimize.Bounds(0, 1), [[0, 0], [1, 1]]),
    ],
)
def test_two_pairs_with_one_sensible_reading(bounds, expected):
    assert corners([torch.zeros(2)], bounds) == expected


def test_two_pairs_with_two_readings_warn():
    with pytest.warns(UserWarning, match="ambiguous"):
        assert corners([torch.zeros(2)], [(0, 1), (0, 1)]) == [[0, 1], [0, 1]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 1)] * 4}, "bounds must broadcast to each parameter or list all 3"),
        ({"bounds": [(0, 1), (2, 1), (0, 1)]}, "low <= high, got 2 and 1"),
        ({"bounds": (0, torch.nan)}, "low <= high"),
        ({"bounds": (0, 1, 2)}, "bounds must be a pair"),
        ({"bounds": ("0", "1")}, "bounds must hold numbers"),
        ({"scale": [1, 0, 1]}, "scale must be positive"),
        ({"scale": [1, 1]}, "scale must broadcast"),
    ],
)
def test_bad_bounds_and_scales(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SPSA([torch.zeros(3)], **options)
