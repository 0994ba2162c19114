import contextlib
import gc
import os
import signal
import sys

import pytest
from absl import logging as absl_logging

from blr_keras.cli.main import main
from blr_keras.ops import thresholds
from blr_keras.training.recipe import RECIPES
from tests.tiny import TINY

os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
if os.environ.get("KERAS_BACKEND") == "jax":  # Compiling takes far longer than these small runs.
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")


def pytest_collection_finish():
    """Splits the CPU into two logical devices, which works only before the first operation."""
    gc.freeze()  # Each full collection would otherwise go through all the libraries' objects.
    if tf := sys.modules.get("tensorflow"):
        halves = [tf.config.LogicalDeviceConfiguration()] * 2
        tf.config.set_logical_device_configuration(
            tf.config.list_physical_devices("CPU")[0], halves
        )


@pytest.fixture(autouse=True)
def seeded():
    if keras := sys.modules.get("keras"):
        keras.utils.set_random_seed(0)


@contextlib.contextmanager
def restoring_handlers():
    """A command sets the process's handlers of logs and signals, which would blind `caplog`."""
    logger = absl_logging.get_absl_logger()
    before = logger.handlers, logger.propagate, signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before[:2]
        signal.signal(signal.SIGTERM, before[2])


@pytest.fixture(autouse=True)
def own_handlers():
    with restoring_handlers():
        yield


@pytest.fixture
def tiny_recipes(monkeypatch):
    for name, recipe in TINY.items():
        monkeypatch.setitem(RECIPES, name, recipe)


@pytest.fixture
def command(capfd, tiny_recipes):
    """Runs a command in this process, checks its exit status, and returns what it printed."""

    def run(*arguments, status=0):
        capfd.readouterr()
        with restoring_handlers():
            found = main(list(map(str, arguments)))
        output = capfd.readouterr()
        assert status in (found, None), output.err
        return output

    return run


@pytest.fixture
def small_slabs(monkeypatch):
    """Has the smallest states take the path of large ones."""
    monkeypatch.setattr(thresholds, "LARGE_BYTES", 0)
    monkeypatch.setattr(thresholds, "LEAST_SLAB_VALUES", 0)
    monkeypatch.setattr(thresholds, "SLABS", 4)


@pytest.fixture(scope="session")
def two_devices():
    """Shared, because the collectives of several strategies in one process get in a tangle."""
    import tensorflow as tf

    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
