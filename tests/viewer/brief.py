"""The viewer's training with tiny recipes and few steps, unless the task gives a number."""

import dataclasses

from blr_keras.training.recipe import RECIPES
from blr_keras.viewer.painting.worker import train as real_train
from tests.tiny import TINY


def train(send, task):
    RECIPES.update(TINY)
    request = dataclasses.replace(task.request, steps=task.request.steps or 120, size="native")
    real_train(send, dataclasses.replace(task, request=request))
