import multiprocessing
import os
import sys
import time

import psutil
import pytest

from blr_keras.processes import Worker, take
from tests import processes


def count(send, last):
    print("This is no message.", flush=True)
    for number in range(last + 1):
        send(1 / (last - number))


def linger(send):
    send(os.getpid())
    time.sleep(600)


def test_a_worker_sends_objects_and_its_failure_is_told(tmp_path):
    worker = Worker(count, 2, log=tmp_path / "log")
    assert list(worker.receive()) == [0.5, 1]
    assert worker.describe_failure().startswith("failed: ZeroDivisionError")
    worker.close()


def add_up(send):
    send(take(wait=False))
    send(len(take()) + take())


def test_a_worker_takes_objects_and_ends_well_while_it_listens(tmp_path):
    worker = Worker(add_up, log=tmp_path / "log")
    received = worker.receive()
    assert next(received) is None
    for message in (bytes(10**6), 1):
        worker.send(message)
    assert list(received) == [10**6 + 1]
    assert worker.describe_failure() is None and not worker.is_alive
    worker.close()
    worker.send("too late")


def count_in_a_worker(log):
    assert list(Worker(count, 2, log=log).receive()) == [0.5, 1]


def test_a_worker_starts_within_a_daemon_as_on_a_dask_cluster(tmp_path):
    spawning = multiprocessing.get_context("spawn")
    daemon = spawning.Process(target=count_in_a_worker, args=[tmp_path / "log"], daemon=True)
    daemon.start()
    daemon.join()
    assert daemon.exitcode == 0


def test_a_worker_imports_nothing_from_the_current_folder(tmp_path, monkeypatch):
    for name in ("random", "pickle"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [each for each in sys.path if each])
    count_in_a_worker(tmp_path / "log")


PARENT = """
import sys, time, pathlib
from blr_keras.processes import Worker
from tests.test_processes import linger
worker = Worker(linger, log=pathlib.Path(sys.argv[1]))
messages = worker.receive()
print(next(messages), flush=True)
time.sleep(600)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it looks for a zombie")
def test_a_worker_ends_when_its_parent_is_killed(tmp_path):
    parent = processes.start("-c", PARENT, tmp_path / "log")
    worker = psutil.Process(int(parent.stdout.readline()))
    parent.kill()
    parent.communicate()
    end = time.monotonic() + 60
    while worker.is_running() and worker.as_dict(["status"])["status"] != psutil.STATUS_ZOMBIE:
        assert time.monotonic() < end
        time.sleep(0.02)
