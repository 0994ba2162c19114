import numpy as np
import tensorflow as tf

from blr_keras.pipeline.slices import Stream


def test_slices_with_large_sums_can_be_computed_on_two_threads_at_once():
    """At this size, TensorFlow would add the three terms in one variable for all threads."""

    def add_large_terms(x):
        wide = tf.broadcast_to(tf.reshape(x, [1]), [2**24])
        return tf.reshape(tf.reduce_max(tf.abs(wide) + tf.square(wide) + tf.sqrt(wide)), x.shape)

    x = np.arange(16, dtype=np.float32).reshape(-1, 1, 1, 1)
    np.testing.assert_allclose(
        list(Stream.of(x).map(add_large_terms)), x + x**2 + x**0.5, rtol=1e-6
    )
