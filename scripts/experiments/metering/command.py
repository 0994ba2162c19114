"""The peak memory of a whole command, above that of an idle TensorFlow (Linux).

python -m scripts.experiments.metering.command train --input=... --labels=... --output_dir=...
"""

import sys

from blr_keras.cli.main import main
from blr_keras.runs import runtime
from scripts.experiments.metering.case import Meter

if __name__ == "__main__":
    runtime.configure()
    runtime.start_tensorflow()
    meter = Meter()
    meter.start_step()
    status = main(sys.argv[1:])
    meter.end_step()
    print(f"Peak {meter.peak_bytes() / 1e6:.0f} MB, {meter.seconds[0]:.0f} s")
    sys.exit(status)
