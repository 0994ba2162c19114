import platform

import pytest

from tests import processes

KEPT_MEGABYTES = """
import sys, numpy as np, psutil
from blr_keras.runs import runtime
runtime.choose_allocator(int(sys.argv[1]))
np.ones(30_000_000, np.uint8)  # From now on, glibc by itself puts all smaller arrays on its heap.
before = psutil.Process().memory_info().rss
arrays = [np.ones(20_000_000, np.uint8) for _ in range(6)]
del arrays[:-1]
print((psutil.Process().memory_info().rss - before) // 10**6)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="It is about glibc's heap.")
def test_a_large_run_gives_freed_memory_back(monkeypatch):
    monkeypatch.delenv("TF_ONEDNN_USE_SYSTEM_ALLOCATOR", raising=False)
    small, large = (int(processes.python("-c", KEPT_MEGABYTES, n)[0]) for n in (10**3, 10**7))
    assert large < 40 < small
