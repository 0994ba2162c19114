"""The memory and speed of the device that the network will run on."""

import timeit

import tensorflow as tf

from blr_keras.data import available_memory

_USABLE_SHARE = 0.7  # The rest is for the whole clip, the loss and the allocator's slack.


def memory() -> int:
    """The bytes that the network may plan with, on the smallest GPU or else on the host."""
    limits = [available_memory()]
    if tf.config.get_visible_devices("GPU"):
        # The only public call that gives a GPU's capacity rather than its use.
        with tf.compat.v1.Session(graph=tf.Graph()) as session:
            devices = session.list_devices()
        limits += [device.memory_limit_bytes for device in devices if device.device_type == "GPU"]
    return int(_USABLE_SHARE * min(limits))


def operations_per_second() -> float:
    """The rate of a large matrix product."""
    size = 4096 if tf.config.get_visible_devices("GPU") else 1024
    matrix = tf.ones([size, size])
    seconds = timeit.repeat(lambda: (matrix @ matrix)[0, 0].numpy(), number=1, repeat=6)
    return 2 * size**3 / min(seconds)
