"""Small synthetic inputs for the stages."""

import numpy as np
from scipy import ndimage

from blr_keras import data
from blr_keras.pipeline import prepared_input
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.slices import Stream
from blr_keras.training.case import Case


def texture(shape, seed=0):
    image = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(*shape, 3)), (2, 2, 0))
    return np.float32(image / image.std())


def panning(depth=5, seed=0):
    """A scene that slides two pixels a frame, and the mask of a square that slides with it."""
    width = 64 + 2 * depth
    square = np.zeros((48, width), int)
    square[16:32, 30:46] = 1
    parts = texture((48, width), seed), square
    return [np.stack([a[:, 2 * t : 2 * t + 64] for t in range(depth)]) for a in parts]


def one_hot(masks, classes=2):
    return np.eye(classes, dtype=np.float32)[masks]


def labels(truth, indices):
    return data.labels_from_arrays({index: truth[index] for index in indices}, truth.shape)


def case(video, truth, indices):
    return Case("video", data.array_source(video), labels(truth, indices))


def prepare(video, size=None):
    return prepared_input.from_source(data.array_source(video), Grid(size=size))


def through(stage, probabilities, video):
    return np.stack(list(stage(Stream.of(probabilities), prepare(video))))


def iou(found, truth):
    return np.sum(found & truth) / np.sum(found | truth)
