"""Convolutions whose block matrix K has a structure: diagonal, or circulant.

Tensors are `(batch, *spatial, channels)`, and a kernel is `(*taps, channels)`.
"""

import tensorflow as tf

from blr_keras.ops import graph


def diagonal(x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """Convolves each channel with its own kernel, zero-padded."""
    shape = graph.shape_of(x)
    if x.shape.rank == 3:
        return diagonal(x[:, None], kernel[None])[:, 0]
    if x.shape.rank == 4:
        # On an image smaller than the kernel, oneDNN has only a slow reference for the gradient.
        missing = [[0, tf.maximum(kernel.shape[axis] - shape[1 + axis], 0)] for axis in (0, 1)]
        x = tf.pad(x, [[0, 0], *missing, [0, 0]])
        return tf.slice(
            tf.nn.depthwise_conv2d(x, kernel[..., None], [1] * 4, "SAME"), [0] * 4, shape
        )
    # TensorFlow has this operation only for images, so the first axis goes tap by tap.
    reach = kernel.shape[0] // 2 if x.shape[1] != 1 else 0
    padded = tf.pad(x, [[0, 0], [reach, reach], [0, 0], [0, 0], [0, 0]])
    planes = []
    for offset in range(-reach, reach + 1):
        images = tf.reshape(tf.slice(padded, [0, reach + offset, 0, 0, 0], shape), [-1, *shape[2:]])
        planes.append(diagonal(images, kernel[kernel.shape[0] // 2 + offset]))
    return tf.reshape(tf.add_n(planes), shape)


def circulant(x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """Channel i is the sum over j of channel j, convolved with kernel (i - j) mod channels.

    The Fourier transform across channels makes that matrix diagonal.
    """
    precise = tf.float32 if x.dtype.size < 4 else x.dtype  # The FFT takes no 16-bit types.
    spectrum, factors = (tf.signal.rfft(tf.cast(each, precise)) for each in (x, kernel))
    real, imaginary = tf.math.real(spectrum), tf.math.imag(spectrum)
    a, b = tf.math.real(factors), tf.math.imag(factors)
    product = tf.complex(
        diagonal(real, a) - diagonal(imaginary, b), diagonal(real, b) + diagonal(imaginary, a)
    )
    return tf.cast(tf.signal.irfft(product, [x.shape[-1]]), x.dtype)
