"""What a user might pick instead. Each gives class probabilities on a clip's working grid."""

import keras
import numpy as np
import tensorflow as tf
from scipy import ndimage

from blr_keras.errors import optional_import
from blr_keras.ops import graph
from blr_keras.pipeline.coarse import Coarse
from blr_keras.pipeline.slices import Window
from blr_keras.training.examples.clips import Clip
from blr_keras.training.examples.sampler import Sampler
from blr_keras.training.loop import phases, strategies
from blr_keras.training.recipe import RECIPES, VIEWS
from blr_keras.training.settings import Settings

_SCALES = (0.7, 1.6, 3.5, 5.0, 10.0)
_FOREST_SAMPLES = 30_000
_UNET_WIDTHS = (16, 32, 64, 128)
_UNET_CELL = (1, 8, 8)


def interpolation(clip: Clip) -> np.ndarray:
    """Each class's signed distance, linear between the labelled slices."""

    def signed(mask: np.ndarray) -> np.ndarray:
        if mask.all() or not mask.any():  # It grows out of nothing, or fills all, on the way.
            return np.full(mask.shape, 2.0 if mask.all() else -2.0)
        return ndimage.distance_transform_edt(mask) - ndimage.distance_transform_edt(~mask)

    places, classes = list(clip.targets), range(_classes(clip))
    distances = [[signed(t.argmax(-1) == k) for k in classes] for t in clip.targets.values()]
    shares = [np.interp(range(len(clip.volume)), places, one) for one in np.eye(len(places))]
    winners = np.einsum("ld,lkhw->dhwk", shares, distances, optimize=True).argmax(-1)
    return np.eye(len(classes), dtype=np.float32)[winners]


def forest(clip: Clip, seed: int) -> np.ndarray:
    """A random forest on each channel's smoothing, gradient and Laplacian, at five scales."""

    def responses(image: np.ndarray) -> np.ndarray:
        filters = (
            ndimage.gaussian_filter,
            ndimage.gaussian_gradient_magnitude,
            ndimage.gaussian_laplace,
        )
        planes = list(np.moveaxis(image, -1, 0))
        planes += [f(plane, scale) for plane in planes for f in filters for scale in _SCALES]
        return np.reshape(planes, (len(planes), -1)).T

    x = np.concatenate([responses(clip.volume[i : i + 1][0]) for i in clip.targets])
    y = np.concatenate([target.reshape(-1, _classes(clip)) for target in clip.targets.values()])
    x, y = x[y.any(-1)], y[y.any(-1)].argmax(-1)
    ensemble = optional_import("sklearn.ensemble", "The forest", "scikit-learn")
    model = ensemble.RandomForestClassifier(
        max_samples=min(len(y), _FOREST_SAMPLES), n_jobs=-1, random_state=seed
    ).fit(x, y)
    found = np.zeros((*clip.volume.shape[:3], _classes(clip)), np.float32)
    for plane, image in zip(found, clip.volume, strict=True):
        plane.reshape(-1, _classes(clip))[:, model.classes_] = model.predict_proba(responses(image))
    return found


def unet(clip: Clip, settings: Settings) -> Coarse:
    """A 2D U-Net with the default recipe's examples, optimizer, steps and views."""
    keras.utils.set_random_seed(settings.seed)
    model, (phase,) = _UNet(clip.volume.shape[-1], _classes(clip)), settings.phases()
    phases.compile_model(model, RECIPES[settings.recipe])
    varied = phase.augmentation if clip.is_colour else phase.augmentation.for_scans()
    crop = settings.crop or phase.extent(clip.volume.shape[:3])[1:]
    sampler = Sampler([clip], 1, phase.batch_size, _UNET_CELL, varied, settings.seed, crop)
    rates = keras.callbacks.LearningRateScheduler(lambda step, _: phase.learning_rate_at(step))
    strategies.fit(model, sampler.dataset(0), range(phase.steps), [rates])
    return Coarse(model, _UNET_CELL, VIEWS, clip.is_colour, Window(16))


class _UNet(keras.Model):
    """It takes volumes, and treats each slice by itself."""

    def __init__(self, channels: int, classes: int) -> None:
        super().__init__(name="unet")

        def convolutions(x: keras.KerasTensor, width: int) -> keras.KerasTensor:
            for _ in range(2):
                x = keras.layers.Conv2D(width, 3, padding="same", use_bias=False)(x)
                x = keras.layers.ReLU()(keras.layers.BatchNormalization(momentum=0.95)(x))
            return x

        x = images = keras.Input((None, None, channels))
        skips = []
        for width in _UNET_WIDTHS[:-1]:
            skips.append(convolutions(x, width))
            x = keras.layers.MaxPool2D()(skips[-1])
        x = convolutions(x, _UNET_WIDTHS[-1])
        for skip in reversed(skips):
            x = keras.layers.Concatenate()([keras.layers.UpSampling2D()(x), skip])
            x = convolutions(x, skip.shape[-1])
        self.head = keras.layers.Dense(classes)
        self.body = keras.Model(images, self.head(x))
        self.built = True

    def call(self, x: tf.Tensor, training: bool = False) -> tf.Tensor:
        *sizes, channels = graph.shape_of(x)
        y = self.body(tf.reshape(x, [-1, *sizes[2:], channels]), training=training)
        return tf.reshape(y, [*sizes, self.head.units])

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return (*input_shape[:-1], self.head.units)


def _classes(clip: Clip) -> int:
    return next(iter(clip.targets.values())).shape[-1]
