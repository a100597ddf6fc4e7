"""The few collectives that the library needs. Each does nothing in a single process."""

import torch
import torch.distributed as dist
from torch import Tensor

from torchrisk._device import wide_dtype


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def process_rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def mean_over_processes(tensor: Tensor) -> Tensor:
    if world_size() == 1:
        return tensor
    total = tensor.detach().clone(memory_format=torch.contiguous_format)
    dist.all_reduce(total)
    return total / world_size()


def sum_over_processes(tensor: Tensor) -> Tensor:
    """The sum, with the local gradient multiplied by the world size, because DDP averages."""
    if world_size() == 1:
        return tensor
    local = (tensor - tensor.detach()).masked_fill(~tensor.isfinite(), 0)
    return (mean_over_processes(tensor) + local) * world_size()


def first_process_value(value: int, device: torch.device) -> int:
    if world_size() == 1:
        return value
    shared = torch.tensor(value, device=device)
    dist.broadcast(shared, 0)
    return int(shared)


def _all_gather(tensor: Tensor) -> list[Tensor]:
    parts = [torch.empty_like(tensor) for _ in range(world_size())]
    dist.all_gather(parts, tensor)
    return parts


def gather(local: Tensor) -> Tensor:
    """One tensor joined across processes along its last dimension."""
    joined = gather_optional([local], [0.0])[0]
    assert joined is not None
    return joined


def gather_optional(
    shards: list[Tensor | None], fills: list[float], *, mask_at: int | None = None
) -> list[Tensor | None]:
    """Join same-shaped tensors across processes along the last dimension, in two collectives.

    The first tensor must be given. Another that only some processes give is `fills` on the rest.
    The local part keeps its graph, with the gradient multiplied by the world size, because DDP
    averages what each process computes. The results are floating-point, except that the one at
    `mask_at` stays boolean if every process's is.
    """
    if world_size() == 1:
        return shards
    first = shards[0]
    assert first is not None
    # 0 for an absent tensor, 1 for a mask, 2 for single precision, 3 for double.
    kinds = [0 if shard is None else 2 + (shard.dtype == torch.float64) for shard in shards]
    if mask_at is not None and getattr(shards[mask_at], "dtype", None) == torch.bool:
        kinds[mask_at] = 1
    headers = torch.stack(_all_gather(torch.tensor([first.shape[-1], *kinds], device=first.device)))
    sizes, kinds = headers[:, 0].tolist(), headers[:, 1:].amax(0).tolist()
    dtype = wide_dtype(first.device) if 3 in kinds else torch.float32
    local = torch.stack(
        [
            (torch.full_like(first, fill, dtype=dtype) if shard is None else shard.to(dtype))
            for shard, fill, kind in zip(shards, fills, kinds, strict=True)
            if kind
        ]
    )
    padded = torch.nn.functional.pad(local.detach(), (0, max(*sizes, 1) - first.shape[-1]))
    parts = [part[..., :size] for part, size in zip(_all_gather(padded), sizes, strict=True)]
    if local.requires_grad:
        local.register_hook(lambda grad: grad * len(sizes))
    parts[process_rank()] = local
    rows = iter(torch.cat(parts, -1))
    joined = [next(rows) if kind else None for kind in kinds]
    # Stacking ties every row to the graph; rows that had no gradient must not seem to need one.
    return [
        None
        if row is None
        else (row if shard is not None and shard.requires_grad else row.detach()).to(
            (torch.bool, torch.float32, dtype)[kind - 1]
        )
        for row, shard, kind in zip(joined, shards, kinds, strict=True)
    ]
