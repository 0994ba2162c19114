"""A 3D U-Net in PyTorch, built as nnU-Net builds one, on the 3D recipe's own examples."""

import itertools
import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import nn

from blr_keras.training.sampling.sampler import PatchSampler

_LEVELS = 4
_TOTAL_STRIDE = 2 ** (_LEVELS - 1)
_VIEWS = 4


class UNet(nn.Module):
    def __init__(self, channels: int, classes: int, width: int) -> None:
        super().__init__()
        widths = [width * 2**level for level in range(_LEVELS)]
        pairs = list(itertools.pairwise(widths))
        self.down = nn.ModuleList([_stage(channels, width), *(_stage(a, b, 2) for a, b in pairs)])
        self.widen = nn.ModuleList(nn.ConvTranspose3d(b, a, 2, 2) for a, b in pairs[::-1])
        self.up = nn.ModuleList(_stage(2 * a, a) for a, _ in pairs[::-1])
        self.head = nn.Conv3d(width, classes, 1)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Channels are last, in and out."""
        x, skips = x.movedim(-1, 1), []
        for stage in self.down:
            skips.append(x := stage(x))
        for widen, stage, skip in zip(self.widen, self.up, skips[-2::-1], strict=True):
            x = stage(torch.cat([widen(x), skip], 1))
        return self.head(x).movedim(1, -1)


def train(sampler: PatchSampler, seconds: float, width: int, rate: float) -> Callable:
    """Trains for that much processor time. Returns a function from an image to probabilities."""
    torch.manual_seed(sampler.seed)
    channels, classes = sampler.cases[0].channels, sampler.cases[0].soft_labels.shape[-1]
    model = UNet(channels, classes, width)
    model = model.to(memory_format=torch.channels_last_3d)
    optimizer, started = torch.optim.AdamW(model.parameters()), time.process_time()
    for step in itertools.count():
        if (done := (time.process_time() - started) / seconds) >= 1:
            break
        optimizer.param_groups[0]["lr"] = (
            rate * min(1, step / 20) * (1 + math.cos(math.pi * done)) / 2
        )
        images, targets = map(torch.from_numpy, sampler.draw_batch(step))
        optimizer.zero_grad()
        _loss(targets, model(_padded(images))[tuple(map(slice, targets.shape))]).backward()
        optimizer.step()

    @torch.no_grad()
    def predict(image: np.ndarray) -> np.ndarray:
        total = torch.zeros(*image.shape[:3], classes)
        for view in range(_VIEWS):
            shifts = [view * (2 * axis + 1) % _TOTAL_STRIDE for axis in range(3)]
            shifted = np.pad(image, [*((shift, 0) for shift in shifts), (0, 0)], "symmetric")
            logits = model(_padded(torch.from_numpy(shifted[None])))[0]
            total += logits[tuple(map(slice, shifts, shifted.shape))].softmax(-1)
        return total.numpy() / _VIEWS

    return predict


def _stage(channels: int, width: int, stride: int = 1) -> nn.Module:
    layers: list[nn.Module] = []
    for inputs, step in ((channels, stride), (width, 1)):
        layers.append(nn.Conv3d(inputs, width, 3, step, 1, bias=False))
        layers += [nn.GroupNorm(width, width), nn.LeakyReLU(inplace=True)]  # By instance.
    return nn.Sequential(*layers)


def _padded(x: torch.Tensor) -> torch.Tensor:
    margins = [(0, 0), *((0, -size % _TOTAL_STRIDE) for size in x.shape[1:4]), (0, 0)]
    return torch.from_numpy(np.pad(x.numpy(), margins, "symmetric"))


def _loss(targets: torch.Tensor, logits: torch.Tensor) -> torch.Tensor:
    """As `blr.DiceCrossEntropy`."""
    axes, logs = (1, 2, 3), logits.log_softmax(-1)
    areas = targets.sum(axes)
    cross_entropy = -(targets * logs).sum((*axes, 4)) / (areas.sum(-1) + 1e-6)
    predicted = (logs.exp() * targets.sum(-1, keepdim=True)).sum(axes)
    dice = (2 * (logs.exp() * targets).sum(axes) + 1) / (predicted + areas + 1)
    return (cross_entropy + 1 - dice.mean(-1)).mean()
