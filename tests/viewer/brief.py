"""The viewer's training process with tiny recipes and few steps."""

import dataclasses

from blr_keras.training.recipe import RECIPES
from blr_keras.viewer.running.worker import serve as real_serve
from tests.tiny import TINY


def serve(send):
    quick = TINY["quick"]
    RECIPES["quick"] = dataclasses.replace(quick, phases=quick.stretch_phases(80))
    real_serve(send)
