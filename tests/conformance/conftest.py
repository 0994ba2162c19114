import pytest
import tensorflow as tf


@pytest.fixture(scope="session")
def two_devices():
    """Shared, because the collectives of several strategies in one process get in a tangle."""
    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
