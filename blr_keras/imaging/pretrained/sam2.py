"""Tracking labelled objects through slices with SAM 2.1 (Ravi et al., arXiv:2408.00714).

The model is that of `transformers`. This module imports PyTorch, so it runs in a process of its
own: two frameworks in one process compete for the GPU's memory, and their builds can clash.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers
from torch.nn import functional

_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # ImageNet's.
_MOST_PROMPTED_SLICES = 4  # The nearest ones are attended to. Each adds to a slice's time.
_POINTS = 8  # Of an object's scribbles, and as many of the other classes'.
_QUERIES_AT_ONCE = 512
_LEAST_GPU_BYTES = 2 * 2**30  # A guess with room to spare: the weights take 156 MB.
_PROMPTED, _TRACKED = "cond_frame_outputs", "non_cond_frame_outputs"
_ABSENT = -32.0  # The logit of an object that is not on a slice.


class Tracker:
    """SAM 2.1's memory of each object. Slices are numbered in the order of the input.

    Images are uint8 `(height, width, 3)`. Logits are `(256, 256, objects)`, and cover the image.
    """

    def __init__(self, weights: Path, objects: int) -> None:
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        self._device, self._dtype = _choose_device()
        transformers.AttentionInterface.register("in_blocks", _attend_in_blocks)
        is_fused_slow = (self._device, self._dtype) == ("cpu", torch.bfloat16)
        model = transformers.Sam2VideoModel.from_pretrained(
            weights,
            local_files_only=True,
            attn_implementation="in_blocks" if is_fused_slow else "sdpa",
        )
        self._model = model.to(self._device, self._dtype).eval()
        self._model.config.max_cond_frame_num = _MOST_PROMPTED_SLICES
        self._side = model.config.image_size
        # Scribbles may show only some objects, so each has a session. They share image features.
        self._sessions = [self._new_session() for _ in range(objects)]
        for session in self._sessions:
            session.cache = self._sessions[0].cache

    def prompt(self, index: int, image: np.ndarray, classes: np.ndarray, is_whole: bool) -> None:
        """Shows the model a labelled slice.

        Args:
            index: The slice's number.
            image: The slice.
            classes: Its class indices, with -1 where there is no label.
            is_whole: Whether they are shown as masks, or else as some points of each scribble.
        """
        pixels = self._standardize(image)
        for k, session in enumerate(self._sessions, start=1):
            if is_whole:
                session.add_mask_inputs(0, index, (self._resize(classes[None] == k) >= 0.5))
            elif (classes == k).any():
                session.add_point_inputs(0, index, self._pick_points(classes, k))
            else:
                continue
            session.obj_with_new_inputs = [1]
            self._run(session, index, pixels)

    def track(self, index: int, image: np.ndarray, backwards: bool = False) -> np.ndarray:
        """Returns a slice's logits, from the prompts and the slices that were tracked last."""
        pixels = self._standardize(image)
        return np.stack([self._run(s, index, pixels, backwards) for s in self._sessions], axis=-1)

    def validate(self, index: int, image: np.ndarray, backwards: bool = False) -> np.ndarray:
        """Returns a prompted slice's logits as if it had no prompt. The memory stays as it is."""
        memories = [session.output_dict_per_obj[0] for session in self._sessions]
        prompts = [memory[_PROMPTED].pop(index, None) for memory in memories]
        logits = self.track(index, image, backwards)
        for memory, prompt in zip(memories, prompts, strict=True):
            if prompt:
                memory[_TRACKED].pop(index, None)
                memory[_PROMPTED][index] = prompt
        return logits

    def count_attended_prompts(self) -> int:
        """Returns how many labelled slices the tracking of a slice attends to."""
        prompts = max(len(session.output_dict_per_obj[0][_PROMPTED]) for session in self._sessions)
        return max(1, min(prompts, _MOST_PROMPTED_SLICES))

    def forget_beyond_reach(self, *indices: int) -> None:
        """Drops the tracked slices that are too far from all of `indices` to be attended to."""
        reach = self._model.config.max_object_pointers_in_encoder
        for session in self._sessions:
            tracked = session.output_dict_per_obj[0][_TRACKED]
            for index in [i for i in tracked if all(abs(i - near) > reach for near in indices)]:
                del tracked[index]

    def save(self, path: Path) -> None:
        """Writes the memory of the tracked slices."""
        torch.save([session.output_dict_per_obj[0][_TRACKED] for session in self._sessions], path)

    def load(self, path: Path) -> None:
        """Takes up the memory that `save` wrote, perhaps on a device with another precision."""
        memories = torch.load(path, self._device, weights_only=True)
        for session, tracked in zip(self._sessions, memories, strict=True):
            for outputs in tracked.values():
                outputs |= {k: x.to(self._dtype) for k, x in outputs.items() if torch.is_tensor(x)}
            session.output_dict_per_obj[0][_TRACKED] = tracked

    def _new_session(self) -> Any:
        session = transformers.Sam2VideoInferenceSession(
            inference_device=self._device, inference_state_device=self._device, dtype=self._dtype
        )
        session.obj_id_to_idx(1)
        return session

    def _run(
        self, session: Any, index: int, pixels: torch.Tensor, backwards: bool = False
    ) -> np.ndarray:
        """Returns one object's logits on a slice, which its session then remembers."""
        memory = session.output_dict_per_obj[0]
        if not memory[_PROMPTED] and not session.obj_with_new_inputs:
            return np.full([self._side // 4] * 2, _ABSENT, np.float32)
        with torch.inference_mode():
            found = self._model(session, frame_idx=index, frame=pixels, reverse=backwards)
        # Tracking never reads these again, and each takes megabytes.
        session.processed_frames.clear()
        session.remove_mask_inputs(0, index)
        (memory[_PROMPTED].get(index) or memory[_TRACKED][index]).pop("high_res_masks", None)
        return found.pred_masks[0, 0].float().clamp(_ABSENT, -_ABSENT).cpu().numpy()

    def _standardize(self, image: np.ndarray) -> torch.Tensor:
        return self._resize(np.moveaxis((image / 255 - _MEAN) / _DEVIATION, -1, 0))

    def _resize(self, channels: np.ndarray) -> torch.Tensor:
        values = torch.tensor(channels[None], dtype=torch.float32)
        return functional.interpolate(values, [self._side] * 2, mode="bilinear", antialias=True)

    def _pick_points(self, classes: np.ndarray, k: int) -> Mapping[str, torch.Tensor]:
        """Returns a prompt of points along the scribbles of class `k`, and along the others'."""
        points, labels = [], []
        for label, drawn in ((1, classes == k), (0, (classes != k) & (classes >= 0))):
            pixels = np.argwhere(drawn)
            chosen = pixels[:: 1 + len(pixels) // _POINTS]
            points += ((chosen + 0.5) * self._side / classes.shape)[:, ::-1].tolist()
            labels += [label] * len(chosen)
        return {
            "point_coords": torch.tensor([[points]], dtype=torch.float32),
            "point_labels": torch.tensor([[labels]]),
        }


def _choose_device() -> tuple[str, torch.dtype]:
    """SAM 2.1 was trained in bfloat16, which is quicker wherever the hardware has it."""
    if _measure_free_gpu_bytes() >= _LEAST_GPU_BYTES:
        return "cuda", torch.bfloat16 if torch.cuda.is_bf16_supported(False) else torch.float32
    has_bfloat16 = any(map(torch.cpu.get_capabilities().get, ("avx512_bf16", "amx_bf16")))
    return "cpu", torch.bfloat16 if has_bfloat16 else torch.float32


def _measure_free_gpu_bytes() -> int:
    """TensorFlow keeps all that it has ever needed of a GPU, as for an earlier input or run."""
    try:
        return torch.cuda.mem_get_info()[0] if torch.cuda.is_available() else 0
    except RuntimeError:  # There is no room even for CUDA's context.
        return 0


def _attend_in_blocks(
    module: torch.nn.Module,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    attention_mask: None,
    scaling: float,
    **_: Any,
) -> tuple[torch.Tensor, None]:
    """Attention as plain products, with the arguments that `transformers` gives every kind.

    On a CPU, this is three times as fast in bfloat16 as PyTorch's fused attention.
    """
    blocks = (query * scaling).split(_QUERIES_AT_ONCE, dim=-2)
    attended = torch.cat([(block @ key.mT).softmax(-1) @ value for block in blocks], dim=-2)
    return attended.transpose(1, 2).contiguous(), None
