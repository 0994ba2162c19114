"""Runs a command from a checkout, whether or not the package is installed."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).absolute().parents[1]))


def launch(command: str) -> None:
    from blr_keras.cli.main import main

    sys.exit(main([command, *sys.argv[1:]]))
