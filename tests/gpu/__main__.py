"""`make test-gpu`: the conformance suite, a short `train` and the memory benchmark, on a GPU.

  python -m tests.gpu [--stand_in] [PYTEST'S ARGUMENTS]

With `--stand_in`, a CPU runs the forms that a GPU would get, under XLA where a GPU would be.
"""

import os
import sys

import pytest

from blr_keras.runs import runtime
from tests import processes

CHECKS = ["tests/conformance", "tests/gpu/checks.py"]


class StandIn:
    """Has this package choose its kernels, and Keras its compiler, as they do beside a GPU."""

    @pytest.fixture(autouse=True)
    def as_on_a_gpu(self, monkeypatch):
        import tensorflow as tf

        from blr_keras.ops import graph

        def with_a_gpu(kind=None):
            return real(kind) if kind else [*real(), tf.config.PhysicalDevice("stand-in", "GPU")]

        real = tf.config.list_physical_devices
        monkeypatch.setattr(tf.config, "list_physical_devices", with_a_gpu)
        monkeypatch.setattr(graph, "has_gpu", lambda: True)
        monkeypatch.setattr(graph, "on_gpu", lambda: True)


class FullPrecision:
    """The conformance suite's tolerances are float32's. The other checks run as a user's do."""

    @pytest.fixture(autouse=True)
    def without_tensor_float_32(self, request):
        import tensorflow as tf

        is_strict = request.path.parent.name == "conformance"
        tf.config.experimental.enable_tensor_float_32_execution(not is_strict)


def main(arguments):
    stands_in = "--stand_in" in arguments
    if stands_in:
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    runtime.configure()
    runtime.start_tensorflow()
    from blr_keras.pipeline import devices

    if not stands_in and devices.kind() != "gpu":
        print(
            "No GPU was found, so nothing was tested. `make test-gpu-stand-in` runs a GPU's code "
            "on the CPU.",
            file=sys.stderr,
        )
        return 1
    plugins = [FullPrecision(), *([StandIn()] if stands_in else [])]
    paths = [str(processes.ROOT / path) for path in CHECKS]
    rest = [argument for argument in arguments if argument != "--stand_in"]
    return pytest.main([*paths, *rest], plugins)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
