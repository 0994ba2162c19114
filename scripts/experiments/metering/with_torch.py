"""The paper's network in plain PyTorch, with stored activations."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch.nn import functional

from scripts.experiments.metering.case import UNLABELLED, Case, Meter

_PAIR = torch.tensor([[1.0, 1.0], [1.0, -1.0]])
_HAAR = torch.kron(torch.kron(_PAIR, _PAIR), _PAIR) / 8**0.5


def _change_level(x: torch.Tensor, change: int) -> torch.Tensor:
    """The Haar transform on a channels-last tensor, down a level or up."""
    if not change:
        return x
    x, haar = x.permute(0, 2, 3, 4, 1), _HAAR.to(x.device)
    b, d, h, w, c = x.shape
    if change > 0:
        x = x.reshape(b, d // 2, 2, h // 2, 2, w // 2, 2, c).permute(0, 1, 3, 5, 7, 2, 4, 6)
        x = (x.reshape(-1, 8) @ haar).reshape(b, d // 2, h // 2, w // 2, 8 * c)
    else:
        x = (x.reshape(-1, 8) @ haar).reshape(b, d, h, w, c // 8, 2, 2, 2)
        x = x.permute(0, 1, 5, 2, 6, 3, 7, 4).reshape(b, 2 * d, 2 * h, 2 * w, c // 8)
    return x.permute(0, 4, 1, 2, 3)


class Step(torch.nn.Module):
    def __init__(self, channels: int, rank: int, change: int, step_size: float) -> None:
        super().__init__()
        weight = torch.randn(rank, channels, 3, 3, 3) / math.sqrt(27 * channels)
        self.kernel = torch.nn.Parameter(weight.contiguous(memory_format=torch.channels_last_3d))
        self.bias = torch.nn.Parameter(torch.zeros(rank))
        self.change, self.scale = change, -(step_size**2)

    def forward(self, y: torch.Tensor, v: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        y, v = _change_level(y, self.change), _change_level(v, self.change)
        hidden = functional.relu(functional.conv3d(y, self.kernel, self.bias, padding=1))
        v = v + functional.conv_transpose3d(hidden, self.scale * self.kernel, padding=1)
        return y + v, v


def run(contender: str, case: Case, steps: int, meter: Meter) -> int:
    """As `with_keras.run`."""
    device, design = "cuda" if torch.cuda.is_available() else "cpu", case.architecture
    layers = [
        Step(case.width * 8**level, design.block_ranks(level)[0], int(change), design.step_size)
        for level, change in zip(design.levels, np.diff(design.levels, prepend=0), strict=True)
    ]
    lift, head = torch.nn.Linear(case.bands, case.width), torch.nn.Linear(case.width, case.classes)
    optimizer = torch.optim.Adam(torch.nn.ModuleList([lift, head, *layers]).to(device).parameters())
    x, labels = (torch.from_numpy(array).to(device) for array in case.data())
    for _ in range(steps):
        meter.start_step()
        optimizer.zero_grad()
        y = lift(x).movedim(-1, 1)
        v = torch.zeros_like(y)
        for layer in layers:
            y, v = layer(y, v)
        logits = head(y.movedim(1, -1)).flatten(0, -2)
        loss = functional.cross_entropy(logits, labels.flatten().long(), ignore_index=UNLABELLED)
        loss.backward()
        optimizer.step()
        loss.item()  # It waits for a GPU.
        meter.end_step()
    return (find_gpu_meter() or meter.peak_bytes)()


def find_gpu_meter() -> Callable[[], int] | None:
    """As `with_keras.find_gpu_meter`."""
    return torch.cuda.max_memory_allocated if torch.cuda.is_available() else None
