"""The commands with tiny recipes and few steps, unless the flags give a number."""

import sys

from blr_keras.cli.main import main
from blr_keras.training.recipe import RECIPES
from tests.tiny import TINY

if __name__ == "__main__":
    RECIPES.update(TINY)
    sys.exit(main([sys.argv[1], "--steps=120", "--size=native", *sys.argv[2:]]))
