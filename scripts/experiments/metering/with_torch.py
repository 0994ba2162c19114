"""The PyTorch contenders: stored activations, and MemCNN's reversible wrapper."""

import numpy as np
import torch
from torch.nn import functional

from scripts.experiments.metering.case import STEP_SIZE, Case, Meter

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
    def __init__(self, kernel: np.ndarray, change: int) -> None:
        super().__init__()
        weight = torch.from_numpy(kernel).permute(4, 3, 0, 1, 2)
        self.kernel = torch.nn.Parameter(weight.contiguous(memory_format=torch.channels_last_3d))
        self.bias = torch.nn.Parameter(torch.zeros(len(weight)))
        self.change = change

    def force(self, y: torch.Tensor) -> torch.Tensor:
        hidden = functional.relu(functional.conv3d(y, self.kernel, self.bias, padding=1))
        return functional.conv_transpose3d(hidden, -(STEP_SIZE**2) * self.kernel, padding=1)

    def forward(self, y: torch.Tensor, v: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        y, v = _change_level(y, self.change), _change_level(v, self.change)
        v = v + self.force(y)
        return y + v, v

    def inverse(self, y: torch.Tensor, v: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        y = y - v
        v = v - self.force(y)
        return _change_level(y, -self.change), _change_level(v, -self.change)


def run(contender: str, case: Case, steps: int, meter: Meter) -> tuple[list[np.ndarray], int]:
    """Returns the kernel gradients, and the peak in bytes beyond the data."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    changes = np.diff(case.architecture.levels, prepend=0)
    layers = [Step(k, int(c)).to(device) for k, c in zip(case.kernels(), changes, strict=True)]
    network: list[torch.nn.Module] = list(layers)
    if contender == "memcnn":
        import memcnn

        wrap = memcnn.InvertibleModuleWrapper
        network = [wrap(layer, keep_input=not index) for index, layer in enumerate(layers)]
    x, target = (torch.from_numpy(a).to(device).permute(0, 4, 1, 2, 3) for a in case.data())
    for _ in range(steps):
        meter.start_step()
        torch.nn.ModuleList(layers).zero_grad()
        y, v = x, torch.zeros_like(x)
        for layer in network:
            y, v = layer(y, v)
        functional.mse_loss(y[:, :1], target).backward()
        gradients = [layer.kernel.grad.permute(2, 3, 4, 1, 0).cpu().numpy() for layer in layers]
        meter.end_step()
    if device == "cuda":
        return gradients, torch.cuda.max_memory_allocated() - x.nbytes - target.nbytes
    return gradients, meter.peak_bytes()
