"""The fine stage: a small network mends a guess at full size, in tiles near its edges."""

import dataclasses
import functools
from collections.abc import Callable

import keras
import tensorflow as tf

from blr_keras.models import preparation
from blr_keras.ops import graph
from blr_keras.pipeline.scene import S, Scene

_CORE, _MARGIN = 48, 8
TILE = _CORE + 2 * _MARGIN
_TILES_AT_ONCE = 4
_CONTRAST = 0.3  # A tile holds an edge if some class's probability varies by this much in it.
_SHARE = 0.4  # Of the result. The network sees little of the scene, so the guess keeps the rest.


@dataclasses.dataclass(frozen=True)
class Fine:
    """
    Attributes:
        network: From a standardised image and `2 p - 1` for each class, to logits.
        mirror: Whether the second of the two passes sees the slice mirrored.
    """

    network: keras.Model
    mirror: bool = False

    def __call__(self, guess: S, scene: Scene[S]) -> S:
        return guess.map(lambda *pair: graph.by_slice(self._twice, *pair), scene.sharp)

    def _twice(self, guess: tf.Tensor, image: tf.Tensor) -> tf.Tensor:
        def flip(x: tf.Tensor) -> tf.Tensor:
            return tf.reverse(x, [1]) if self.mirror else x

        mended = self._once(guess, image, shift=0)
        mended = flip(self._once(flip(mended), flip(image), shift=_CORE // 2))
        return _SHARE * mended + (1 - _SHARE) * guess

    def _once(self, guess: tf.Tensor, image: tf.Tensor, shift: int) -> tf.Tensor:
        """`shift` moves the tiles, so that the seams of two passes do not meet."""
        *plane, classes = graph.shape_of(guess)
        rows, columns = ((size + shift + _CORE - 1) // _CORE for size in plane)

        def padded(x: tf.Tensor) -> tf.Tensor:
            x = x[None]
            for axis, count in enumerate((rows, columns)):
                places = tf.range(count * _CORE + 2 * _MARGIN) - _MARGIN - shift
                x = preparation.reflect(x, axis, places)
            return x[0]

        guess, image = padded(guess), padded(image)
        highs, lows = (tf.nn.max_pool2d(x[None], TILE, _CORE, "VALID")[0] for x in (guess, -guess))
        places = tf.cast(tf.where(tf.reduce_max(highs + lows, -1) > _CONTRAST), tf.int32)

        def mend(group: tf.Tensor) -> tf.Tensor:
            corners = [[*tf.unstack(_CORE * place), 0] for place in tf.unstack(group)]
            images, guesses = (
                tf.stack([tf.slice(x, corner, [TILE, TILE, x.shape[-1]]) for corner in corners])
                for x in (image, guess)
            )
            return self._cores(tf.concat([images, 2 * guesses - 1], -1))

        # Equal groups share one trace and one set of kernels. The last repeats a tile to fill up.
        count = tf.shape(places)[0]
        filled = tf.range(preparation.round_up(count, _TILES_AT_ONCE))
        groups = tf.reshape(
            tf.gather(places, tf.minimum(filled, count - 1)), [-1, _TILES_AT_ONCE, 2]
        )
        mended = tf.map_fn(mend, groups, fn_output_signature=tf.float32, parallel_iterations=2)
        mended = tf.reshape(mended, [-1, _CORE, _CORE, classes])[:count]

        cores = guess[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
        cores = tf.transpose(tf.reshape(cores, [rows, _CORE, columns, _CORE, -1]), [0, 2, 1, 3, 4])
        cores = tf.transpose(tf.tensor_scatter_nd_update(cores, places, mended), [0, 2, 1, 3, 4])
        whole = tf.reshape(cores, [rows * _CORE, columns * _CORE, classes])
        return tf.slice(whole, [shift, shift, 0], [*plane, classes])

    @functools.cached_property
    def _cores(self) -> Callable[[tf.Tensor], tf.Tensor]:
        def of_tiles(tiles: tf.Tensor) -> tf.Tensor:
            with graph.forward_only():
                logits = self.network(tiles[:, None])
            return tf.nn.softmax(logits[:, 0, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN])

        return graph.traced_once(of_tiles)
