"""Random directions that respect the feasible set.

At an optimum on the boundary the gradient is not zero. A perturbation that leaves the boundary on
one side only measures that gradient, and charges it to every element as noise. So an element at a
bound is held out of the perturbation, and is probed alone from time to time.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchrisk._device import wide_dtype
from torchrisk.optim._trial import Search, Slot, Trial

# The share of a perturbation that an element near a bound keeps, and that a probe takes.
_NEAREST = 0.5
_PROBES = 8
# With more at their bounds, each would wait too long for its probe, so none is held.
_MOST_HELD = 256
_MIRRORINGS = 4
_SIGNS_AT_ONCE = 2**18

Probe = tuple[Slot, int, float]
"""An element, by its flat index, and a distance to move it."""


def random_signs_(tensor: Tensor, generator: torch.Generator) -> Tensor:
    """Fill with 1 or -1. The stream of `bernoulli_` would depend on how torch was built."""
    dtype, device = wide_dtype(tensor.device), tensor.device
    for part in tensor.view(-1).split(_SIGNS_AT_ONCE) if tensor.is_contiguous() else [tensor]:
        part.copy_(torch.rand(part.shape, generator=generator, dtype=dtype, device=device) < 0.5)
    return tensor.mul_(2).sub_(1)


class Directions:
    """One step's Rademacher directions. Distances are one for each group, in units of scale."""

    def __init__(self, trial: Trial) -> None:
        self._trial = trial
        active = trial.optimizer._option("active_set")
        size = sum(parameter.numel() for parameter in trial.parameters)
        self.mirrors = active and trial.optimizer._projection is not None and size <= _MOST_HELD
        self._scales: dict[Tensor, Tensor] = {}
        self._gaps: dict[Tensor, Tensor] = {}
        for slot in trial.slots:
            parameter, origin = slot.parameter, trial.origin[slot.parameter]
            if (scale := slot.scale()) is not None:
                self._scales[parameter] = scale.to(parameter)
            if active and slot.group["bounds"] is not None:
                low, high = slot.sides()
                gap = torch.minimum(origin - low, high - origin).clamp_(min=0)
                self._gaps[parameter] = gap / self._scales.get(parameter, 1)
        self.held = sum(int((gap == 0).sum()) for gap in self._gaps.values())
        if self.held > _MOST_HELD:
            self.held, self._gaps = 0, {}
        self.free = size - self.held

    def _share(self, parameter: Tensor, distance: float) -> Tensor:
        """A perturbation narrows near a bound, where a one-sided one would bias the optimum."""
        gap = self._gaps[parameter]
        return (gap / abs(distance)).clamp_(_NEAREST, 1).mul_(gap > 0)

    def shares(self, distances: list[float]) -> Tensor:
        """How much of a perturbation each element of the flat parameter vector takes."""
        parts = [
            self._share(slot.parameter, distances[slot.group_index]).cpu().double().flatten()
            if slot.parameter in self._gaps
            else torch.ones(slot.parameter.numel(), dtype=torch.float64)
            for slot in self._trial.slots
        ]
        return torch.cat(parts)

    def _go(self, direction: int, distances: list[float], *, narrowed: bool) -> None:
        """The direction is redrawn from its seed into the parameters, so it takes no memory."""
        trial = self._trial
        for parameter, _, index, position in trial.slots:
            generator = trial.generator(direction, index, position, device=parameter.device)
            random_signs_(parameter, generator).mul_(distances[index])
            if parameter in self._scales:
                parameter.mul_(self._scales[parameter])
            if parameter in self._gaps:
                free = self._gaps[parameter] > 0
                parameter.mul_(self._share(parameter, distances[index]) if narrowed else free)
            parameter.add_(trial.origin[parameter])
        trial.project()

    def stretch(self, factors: list[float]) -> None:
        """Multiply the parameters' offset from the origin by a factor for each group."""
        for slot in self._trial.slots:
            origin = self._trial.origin[slot.parameter]
            slot.parameter.sub_(origin).mul_(factors[slot.group_index]).add_(origin)
        self._trial.project()

    def mirror(self, times: int = _MIRRORINGS) -> None:
        """Reflect about the origin and project, until the offset is feasible in both senses.

        This finds a direction along the boundary of a set that is known only by its projection.
        """
        for _ in range(times):
            self.stretch([-1.0] * len(self._trial.optimizer.param_groups))

    def perturb(self, direction: int, widths: list[float], sign: int = 1) -> None:
        if self.mirrors:
            self._go(direction, widths, narrowed=True)
            self.mirror(_MIRRORINGS + (sign < 0))
        else:
            self._go(direction, [sign * width for width in widths], narrowed=True)

    def pair(self, direction: int, widths: list[float]) -> list[Callable[[], None]]:
        return [partial(self.perturb, direction, widths, sign) for sign in (1, -1)]

    def step(self, direction: int, widths: list[float], distances: list[float]) -> None:
        """Move along a direction that was measured with these perturbations."""
        if self.mirrors:
            self.perturb(direction, widths)
            self.stretch([each / width for each, width in zip(distances, widths, strict=True)])
        else:
            self._go(direction, distances, narrowed=False)

    def along(self, direction: int, widths: list[float], share: float) -> None:
        """Go a share of the way along a feasible perturbation, or against it if negative."""
        self.perturb(direction, widths, -1 if share < 0 else 1)
        self.stretch([abs(share)] * len(widths))

    def near_bounds(self, search: Search, widths: list[float], most: int) -> list[Probe]:
        """The next few elements within a probe of a bound, if their scale came from their bounds.

        Each comes with a probe's move into the box.
        """
        slots = [s for s in self._trial.slots if s.group["boxed"] and s.parameter in self._gaps]
        near = [
            (self._gaps[slot.parameter] < _NEAREST * widths[slot.group_index]).flatten().nonzero()
            for slot in slots
        ]
        ends, first, probes = np.cumsum([0, *map(len, near)]), search.get("neared", 0), []
        search["neared"] = first + min(most, int(ends[-1]))
        for turn in range(first, search["neared"]):
            which = int(ends.searchsorted(turn % ends[-1], side="right")) - 1
            slot, index = slots[which], int(near[which][turn % ends[-1] - ends[which]])
            origin, (low, high) = self._trial.origin[slot.parameter], slot.sides()
            if (high > low).expand(origin.shape).flatten()[index]:
                probes.append(self._probe_of(slot, index, origin - low <= high - origin, widths))
        return probes

    def from_bound(self, probe: Probe, share: float) -> None:
        """Put one element on its bound, and then a share of a probe's move inside."""
        slot, index, distance = probe
        self._trial.restore()
        where = np.unravel_index(index, slot.parameter.shape)
        bound = slot.sides()[distance < 0].expand(slot.parameter.shape)[where]
        slot.parameter[where] = bound + share * distance
        self._trial.project()

    def _probe_of(self, slot: Slot, index: int, upward: Tensor, widths: list[float]) -> Probe:
        move = torch.where(upward, 1.0, -1.0) * self._scales.get(slot.parameter, 1)
        distance = float(move.expand(slot.parameter.shape).flatten()[index])
        return slot, index, _NEAREST * widths[slot.group_index] * distance

    def _probes(self, search: Search, widths: list[float]) -> list[Probe]:
        """The next few held elements, in turn, each with a move into the box."""
        slots = [slot for slot in self._trial.slots if slot.parameter in self._gaps]
        held = [
            (slot, index)
            for slot in slots
            for index in (self._gaps[slot.parameter] == 0).flatten().nonzero()[:, 0].tolist()
        ]
        if self.mirrors:  # Which elements the projection holds is not known.
            held = [(s, i) for s in self._trial.slots for i in range(s.parameter.numel())]
        first, probes = search.get("probed", 0), []
        search["probed"] = first + min(_PROBES, len(held))
        for turn in range(first, search["probed"]):
            slot, index = held[turn % len(held)]
            if self.mirrors:
                upward = torch.tensor(turn // len(held) % 2 == 0)
            else:
                upward = self._trial.origin[slot.parameter] <= slot.sides()[0]
            probes.append(self._probe_of(slot, index, upward, widths))
        return probes

    def nudge(self, probes: list[Probe]) -> None:
        for slot, index, distance in probes:
            slot.parameter[np.unravel_index(index, slot.parameter.shape)] += distance
        self._trial.project()

    def probe(self, search: Search, widths: list[float]) -> tuple[float, list[Probe]]:
        """The value at the origin, and the probes that do no worse: their elements may leave."""

        def move(*probes: Probe) -> None:
            self._trial.stay()
            self.nudge(list(probes))

        probes = self._probes(search, widths)
        centre, *values = self._trial.evaluate([move, *(partial(move, each) for each in probes)])
        # Under a projection, two probes could undo each other.
        bar = min(centre, *values) if self.mirrors else centre
        passed = [each for each, value in zip(probes, values, strict=True) if value <= bar]
        return centre, passed[:1] if self.mirrors else passed
