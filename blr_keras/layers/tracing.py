"""What TensorFlow is tracing a layer for. It has no public way to ask either question."""

import tensorflow as tf
from tensorflow.python.saved_model import save_context


def for_xla() -> bool:
    return tf.__internal__.get_enclosing_xla_context() is not None


def for_saved_model() -> bool:
    return save_context.in_save_context()
