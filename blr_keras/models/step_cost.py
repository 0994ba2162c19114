"""What a network costs in memory and arithmetic, worked out from shapes alone."""

import bisect
import dataclasses
import math
from collections.abc import Sequence

from blr_keras.layers import levels as level_rules
from blr_keras.models import shards
from blr_keras.models.architecture import Architecture
from blr_keras.models.block_kinds import BLOCKS
from blr_keras.ops import thresholds

_FLOAT_BYTES = 4
_EXCHANGES = 3  # For each step: in the forward pass, to undo it, and for its gradient.
# Fitted to the peaks that scripts/experiments/benchmark.py measures.
_STORED_PER_BLOCK = 1.7
_KERNEL_COPIES_IN_A_STEP = 4.0
# Fitted to the buffers that scripts/experiments/metering/xla_plan.py reports. Without slabs and
# loops, XLA overlaps neighbouring steps, so their hidden tensors count too.
_HIDDEN_SIDES_UNDER_XLA = 2.0
# In slabs, a step has its four stored tensors, these further states, and one block's temporaries on
# the thickest slab. Fitted to scripts/experiments/benchmark.py.
_BESIDE_SLABS = {"cpu": 1.6, "gpu": 0.0}
_LEAST_BYTES_BESIDE_SLABS = {"cpu": 250e6, "gpu": 0.0}  # The loops' graph, whatever the size.
_STATES_OF_DATA = 1.5  # An input that is no wider than the state, and the targets.
# What it adds to take a wide input or output in chunks.
_STATES_OF_CHUNKS = 1.0

NETWORKS = {
    "reversible": "Reversible",
    "full_rank": "Full rank",
    "non_reversible": "Not reversible",
}


@dataclasses.dataclass(frozen=True)
class Memory:
    """The memory that training takes, in bytes.

    Attributes:
        kernels, states: The weights and the stored states, as the paper counts them.
        optimizer: Adam's two moments.
        expected_peak: What a real step takes beyond its weights, optimizer and data.
        total: The expected peak with the weights, optimizer and data.
    """

    kernels: int
    states: int
    optimizer: int
    expected_peak: int
    total: int


@dataclasses.dataclass(frozen=True)
class StepCost:
    """The memory and arithmetic of one training step of a network on an input of one size.

    Attributes:
        architecture: The network, with its number of classes.
        shape: The input's spatial size.
        device: "cpu" or "gpu".
        channels: Number of input channels. Channels beyond the state's width add to the costs.
        is_shard: Whether the input is part of a larger one, and so is swept along its first axis.
        state_dtype: As for `LeapfrogStack`.
    """

    architecture: Architecture
    shape: Sequence[int]
    device: str = "cpu"
    channels: int = 1
    is_shard: bool = False
    state_dtype: str = "float32"

    def at(self, shape: Sequence[int]) -> "StepCost":
        """Returns the cost of the same network on an input of another size."""
        return dataclasses.replace(self, shape=shape)

    @property
    def total_stride(self) -> tuple[int, ...]:
        return self.architecture.total_stride(len(self.shape))

    @property
    def state_bytes(self) -> int:
        padded = (
            size + -size % total_stride
            for size, total_stride in zip(self.shape, self.total_stride, strict=True)
        )
        return math.prod(padded) * self.architecture.width * _FLOAT_BYTES

    @property
    def is_in_slabs(self) -> bool:
        """Whether a step is so large that it runs in slabs, where float16 states save memory."""
        return self.state_bytes >= thresholds.LARGE_BYTES

    def weights(self, block: str | None = None) -> int:
        """The kernels' weights, without biases, for this network's block or for another."""
        kind = BLOCKS[block or self.architecture.block]
        return sum(kind.weights(channels, rank, self._taps) for channels, rank in self._steps)

    @property
    def step_operations(self) -> float:
        """Floating-point operations of the convolutions in a training step."""
        kind = BLOCKS[self.architecture.block]
        taps = [n for n, size in zip(self._taps, self.shape, strict=True) if size > 1]
        per_value = sum(kind.weights(n, rank, taps) / n for n, rank in self._steps)
        return 2 * kind.products * per_value * self.state_bytes / _FLOAT_BYTES

    @property
    def step_peak_bytes(self) -> int:
        """The expected peak of a training step, with weights, optimizer and data."""
        return self.costs()["reversible"].total

    def costs(self) -> dict[str, Memory]:
        """Returns the memory of this network as it is, at full rank, and with stored states."""
        steps, own = len(self.architecture.levels), self.architecture.block

        def cost(block: str, states: int, stored_states: float = 0) -> Memory:
            kernels = self.weights(block) * _FLOAT_BYTES
            working_states = self._working_states(block) + stored_states
            working_states += self._states_of_ends
            peak = working_states * self.state_bytes + _KERNEL_COPIES_IN_A_STEP * kernels
            total = peak + 3 * kernels + self._states_of_data * self.state_bytes
            stored = (
                states
                * self.state_bytes
                // (2 if self.state_dtype == "float16" and not stored_states else 1)
            )
            return Memory(kernels, stored, 2 * kernels, round(peak), round(total))

        return {
            "reversible": cost(own, 3),
            "full_rank": cost("full", 3),
            "non_reversible": cost(own, steps, _STORED_PER_BLOCK * steps),
        }

    def fitted(self, memory: float) -> "StepCost | None":
        """Returns the cost of a smaller step that fits in `memory` bytes, or None if none does.

        It first downsamples the slices until they fit at this rank, then takes the largest rank
        that fits at that size.
        """
        depth, *plane = self.shape
        for longest in range(max(plane), 0, -1):
            shape = (depth, *(max(1, size * longest // max(plane)) for size in plane))
            if self.at(shape).step_peak_bytes <= memory:
                break
        else:
            return None
        # A rank above the channels of the first coarse level would be no low rank.
        highest = self.architecture.width * 2 ** len(self._coarsenings[0])
        ranks = range(max(highest, self.architecture.rank), 0, -1)
        designs = (dataclasses.replace(self.architecture, rank=r, max_rank=r) for r in ranks)
        steps = (dataclasses.replace(self, architecture=design, shape=shape) for design in designs)
        return next(step for step in steps if step.step_peak_bytes <= memory)

    def shard(self, devices: int) -> "StepCost":
        """Returns the cost of the deepest shard when `devices` devices split the input."""
        parts = shards.divide(self.shape[0], devices, self.total_stride[0], self._reach)
        shape = (max(map(len, parts)), *self.shape[1:])
        return dataclasses.replace(self, shape=shape, is_shard=shape[0] < self.shape[0])

    def count_devices(self, memory: float) -> int | None:
        """Returns the fewest devices of `memory` bytes whose shards fit, or None if none do."""
        counts = range(1, self.shape[0] // self.total_stride[0] + 2)
        return next((n for n in counts if self.shard(n).step_peak_bytes <= memory), None)

    @property
    def halo_bytes(self) -> int:
        """What a shard sends to each of its neighbours in a training step."""
        _, *plane = (
            size + -size % n for size, n in zip(self.shape, self.total_stride, strict=True)
        )
        values = 0
        for (channels, rank), level in zip(self._steps, self.architecture.levels, strict=True):
            strides = level_rules.total_stride(self._coarsenings[:level], len(self.shape))
            margin = self._find_margin(self.architecture.block, channels, rank)
            sent = (
                channels * margin
                if margin == self._find_reach(self.architecture.block)
                else 2 * rank * margin
            )
            values += sent * math.prod(plane) // math.prod(strides[1:])
        return _EXCHANGES * values * _FLOAT_BYTES

    def largest_depth(self, memory: float) -> int:
        """How much of the first axis a step can take within `memory` bytes; 0 if nothing fits."""
        total_stride = self.total_stride[0]
        thinnest = self.at((total_stride, *self.shape[1:])).state_bytes
        # A deeper step may take less, once it is large enough for slabs.
        most, deep = int(memory / thinnest), -(-thresholds.LARGE_BYTES // thinnest)

        def peak(strides: int) -> int:
            return self.at((strides * total_stride, *self.shape[1:])).step_peak_bytes

        first = deep if peak(deep) <= memory else 1
        last = most if first == deep else min(most, deep - 1)
        return total_stride * (first - 1 + bisect.bisect(range(first, last + 1), memory, key=peak))

    def _working_states(self, block: str) -> float:
        """Returns the peak memory of a reversible step, in units of one state."""
        whole = self._count_whole_states(block)
        if not self.is_in_slabs:
            return whole
        stored = 2 if self.state_dtype == "float16" else 4
        least = _LEAST_BYTES_BESIDE_SLABS[self.device] / self.state_bytes
        beside = max(_BESIDE_SLABS[self.device], least)
        return stored + beside + (whole - 2) * self._find_thickest_slab(block)

    def _find_thickest_slab(self, block: str) -> float:
        """Returns the largest fraction of a state that a block works on at a time."""
        fractions = []
        for axis in [0] if self.is_shard else range(len(self.shape)):
            planes = [self.total_stride[axis]]
            for (channels, rank), level in zip(self._steps, self.architecture.levels, strict=True):
                if (margin := self._find_margin(block, channels, rank)) == self._find_reach(block):
                    stride = level_rules.total_stride(self._coarsenings[:level], len(self.shape))
                    planes.append((thresholds.LEAST_THICKNESS + 2) * margin * stride[axis])
            fractions.append(max(planes) / self.shape[axis])
        least = thresholds.LEAST_SLAB_VALUES * _FLOAT_BYTES / self.state_bytes
        return min(1, max(min(fractions), least, 1 / thresholds.WINDOWS))

    def _find_reach(self, block: str) -> int:
        """Returns how many planes of its level a block reads to either side."""
        return self._taps[0] // 2 * (2 if BLOCKS[block].is_symmetric else 1)

    def _find_margin(self, block: str, channels: int, rank: int) -> int:
        """Returns how many planes of its level a block needs beyond a slab."""
        if not BLOCKS[block].is_symmetric or block == "full":
            return self._find_reach(block)
        return shards.find_margin(self._find_reach(block), channels, rank)

    def _count_whole_states(self, block: str) -> float:
        """Returns the peak memory of a reversible step on whole tensors, in states."""
        if self.device == "cpu":
            return BLOCKS[block].states
        steps = zip(self._steps, self.architecture.levels, strict=True)
        hidden = max((rank / channels for (channels, rank), level in steps if level), default=0)
        return BLOCKS[block].xla_states + (
            _HIDDEN_SIDES_UNDER_XLA * hidden if block == "blr" else 0
        )

    @property
    def _states_of_ends(self) -> float:
        """The states that many bands or classes add to the peak: a fixed number, due to chunks."""
        design = self.architecture
        return _STATES_OF_CHUNKS if max(self.channels, design.num_classes) > design.width else 0

    @property
    def _states_of_data(self) -> float:
        """The input in float32, and the targets: ids, if there are more classes than the width."""
        return _STATES_OF_DATA + max(0, self.channels / self.architecture.width - 1)

    @property
    def _coarsenings(self) -> tuple[tuple[int, ...], ...]:
        design = self.architecture
        return level_rules.coarsenings(design.axes, max(design.levels), len(self.shape))

    @property
    def _steps(self) -> list[tuple[int, int]]:
        """The channels and the largest rank at each step."""
        design, halved = self.architecture, self._coarsenings
        return [
            (design.width * 2 ** sum(map(len, halved[:level])), design.block_ranks(level)[1])
            for level in design.levels
        ]

    @property
    def _reach(self) -> int:
        """The most planes of the input that one block needs of a neighbouring shard."""
        design = self.architecture
        return max(
            self._find_margin(design.block, *step)
            * level_rules.total_stride(self._coarsenings[:level], len(self.shape))[0]
            for step, level in zip(self._steps, design.levels, strict=True)
        )

    @property
    def _taps(self) -> Sequence[int]:
        size = self.architecture.kernel_size
        return [size] * len(self.shape) if isinstance(size, int) else size
