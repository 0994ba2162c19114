"""Fuzzes the parsers of labelme, COCO and dataset.json by mutating valid files.

    python -m tests.data.labels.fuzz coco --seconds=600 --seed=1

Each input must be read, or refused with an InputError, within the limits on time and memory. The
input at fault stays in the folder that is printed, even if the process crashes.
"""

import argparse
import base64
import copy
import io
import itertools
import json
import random
import shutil
import signal
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from absl import logging
from PIL import Image
from pycocotools import mask as coco_masks

from blr_keras.data import LabelMap, dataset_json, open_volume, read_labels
from blr_keras.errors import InputError

MAX_SECONDS, MAX_BYTES = 5, 300 * 2**20
HEIGHT, WIDTH = 48, 64
ODD_VALUES = [
    *(None, True, False, [], {}, [[]], [None], {"": {}}, 0, -1, 1, 0.5, 255, 256, 65535),
    *(900_000, -900_000, 2**31 - 1, 2**31, 2**63, 10**400, 1e308, 1e-320, float("nan")),
    *(float("inf"), "", " ", "0", "3.0", "-1", "²", "٣", "\ud800", "\0", "9" * 5000, "a1" * 120),
    *("a_1" * 3000, "..", "ignore", "__ignore__", "background", "CT", "circle", "mask", "line"),
    *("point", "rectangle", "rotation", "frame_1.png", "P" * 40),
]


def _labelme():
    patch = io.BytesIO()
    Image.fromarray(np.eye(9, dtype=np.uint8)).save(patch, "png")
    pair = [[8, 9], [20.5, 17]]
    shapes = [
        {"label": kind, "shape_type": kind, "points": copy.deepcopy(pair)}
        for kind in ("rectangle", "circle", "linestrip", "point", "mask")
    ]
    shapes[-1]["mask"] = base64.b64encode(patch.getvalue()).decode()
    shapes.append({"label": "cat", "points": [*pair, [40, 40], [3, 30]]})
    return {
        "shapes": shapes,
        "imagePath": "frame_1.png",
        "imageHeight": HEIGHT,
        "imageWidth": WIDTH,
    }


def _coco():
    text = coco_masks.encode(np.eye(HEIGHT, WIDTH, dtype=np.uint8, order="F"))["counts"].decode()
    outlines = [
        [[2, 4, 30.5, 4, 10, 16], [40, 4, 60, 4, 60, 30, 40, 30]],
        {"size": [HEIGHT, WIDTH], "counts": text},
        {"size": [HEIGHT, WIDTH], "counts": [100, 20, HEIGHT * WIDTH - 120]},
    ]
    return {
        "images": [
            {"id": n, "file_name": f"a/frame_{n}.png", "height": HEIGHT, "width": WIDTH}
            for n in range(2)
        ],
        "categories": [{"id": 0, "name": "cat"}, {"id": 1, "name": "dog"}],
        "annotations": [
            {"id": n, "image_id": n % 2, "category_id": n % 2, "segmentation": outline}
            for n, outline in enumerate(outlines)
        ],
    }


def _dataset():
    return {
        "labels": {"background": 0, "liver": 1, "both": [1, 2], "ignore": "3", "4": "tumour"},
        "channel_names": {"0": "CT", "1": "T2"},
        "modality": {"0": "CT"},
    }


VALID = {"labelme": _labelme, "coco": _coco, "dataset": _dataset}


def _slots(node):
    """Yields each container in a JSON value, with each of its keys."""
    keys = list(node) if isinstance(node, dict) else range(len(node))
    for key in keys[:12]:
        yield node, key
        if isinstance(node[key], dict | list):
            yield from _slots(node[key])


def _mutate_bytes(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(content) + 1)
        content[start : start + rng.choice([0, 1, 1, 1, 9])] = rng.randbytes(rng.choice([0, 1, 1]))
    return bytes(content)


def _changed(value, rng):
    """Returns a value of the same type, which gets further into a parser than an odd one."""
    scale = rng.choice([2, 70, 900_000])
    if isinstance(value, int | float):
        return rng.choice([rng.randint(-scale, scale), rng.uniform(-scale, scale)])
    if isinstance(value, str) and value.startswith("iVBOR") and len(value) % 4 == 0:  # A PNG.
        return base64.b64encode(_mutate_bytes(base64.b64decode(value), rng)).decode()
    if isinstance(value, str):
        return _mutate_bytes(value.encode(errors="replace"), rng).decode("latin-1").lstrip("i")
    if isinstance(value, list) and rng.random() < 0.5:
        count = rng.choice([1, 2, 3, 5, 20, 200, 2000])
        points = [[rng.uniform(-scale, scale) for _ in "xy"] for _ in range(count)]
        return rng.choice([points, list(itertools.chain(*points))])
    if isinstance(value, list) and len(json.dumps(value)) < 2000:
        return json.loads(json.dumps(value * rng.choice([2, 3, 100])))
    return [value]


def mutate(content, rng):
    """Returns the bytes of a JSON value after a few random changes."""
    for _ in range(rng.choice([1, 1, 2, 3, 6])):
        if not (slots := list(_slots(content))):
            break
        (node, key), draw = rng.choice(slots), rng.random()
        if draw < 0.5:
            node[key] = _changed(node[key], rng)
        elif draw < 0.8:
            node[key] = copy.deepcopy(rng.choice(ODD_VALUES))
        elif draw < 0.87:
            other, other_key = rng.choice(slots)
            node[key] = copy.deepcopy(other[other_key])
        else:
            value = node.pop(key)
            if isinstance(node, dict) and draw < 0.94:
                node[str(rng.choice(ODD_VALUES))] = value
    text = json.dumps(content)
    if rng.random() < 0.02:
        depth = rng.choice([40, 900, 100_000])
        text = text.replace(" 1,", f" {'[' * depth}{']' * depth},", rng.randint(1, 3))
    return _mutate_bytes(text.encode(), rng) if rng.random() < 0.1 else text.encode()


def inputs(kind, folder, seed):
    """Parses one mutated file after another. Yields for each whether it was read or refused."""
    (folder / "frames").mkdir()
    for number in range(3):
        Image.new("L", (WIDTH, HEIGHT)).save(folder / "frames" / f"frame_{number}.png")
    source, rng, valid = open_volume(folder / "frames"), random.Random(seed), VALID[kind]()
    path = folder / ("dataset.json" if kind == "dataset" else "frame_1.json")
    while True:
        path.write_bytes(mutate(copy.deepcopy(valid), rng))
        try:
            if kind == "dataset":
                names = dataset_json.beside(folder).names
                label_map = LabelMap((0, *sorted(names)), names=names)
            else:
                given = rng.choice([path, folder])
                label_map = read_labels(given, source, require_two=False).label_map
        except InputError:
            yield False
            continue
        # What was read must also be fit to print and to save.
        "".join(label_map.names.values()).encode()
        assert label_map.dtype.kind == "u"
        yield True


def main():
    import resource  # Not on Windows, where the quick test still runs.

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=VALID)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    logging.set_verbosity(logging.ERROR)
    folder = Path(tempfile.mkdtemp(prefix="fuzz_"))
    print(f"The current input is in {folder}", flush=True)
    results = inputs(flags.kind, folder, flags.seed)
    counts = [0, 0]
    for was_read in itertools.islice(results, 50):  # Loads what is imported at first use.
        counts[was_read] += 1
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + MAX_BYTES,) * 2)
    end, slowest = time.monotonic() + flags.seconds, 0.0
    while time.monotonic() < end:
        start = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, MAX_SECONDS)  # It ends the process, even within C.
        counts[next(results)] += 1
        slowest = max(slowest, time.process_time() - start)
    shutil.rmtree(folder)
    print(f"{sum(counts)} inputs: {counts[1]} read, {counts[0]} refused. Slowest: {slowest:.2f} s.")


if __name__ == "__main__":
    main()
