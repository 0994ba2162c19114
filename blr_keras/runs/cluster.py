"""This process's place among the workers of `TF_CONFIG`. Nothing here needs TensorFlow."""

import json
import os

from blr_keras.errors import InputError


def find_task(strategy: str) -> tuple[int, int]:
    """Returns this task's number, which is 0 for the chief, and the number of tasks."""
    if strategy != "multi_worker":
        return 0, 1
    try:
        config = json.loads(os.environ["TF_CONFIG"])
        jobs = (job for job in ("chief", "worker") if job in config["cluster"])
        tasks = [(job, index) for job in jobs for index in range(len(config["cluster"][job]))]
        return tasks.index((config["task"]["type"], config["task"]["index"])), len(tasks)
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(
            "--strategy=multi_worker reads the cluster and this task from TF_CONFIG, which is not "
            f"set or not valid ({error}). Set it on each worker."
        ) from error
