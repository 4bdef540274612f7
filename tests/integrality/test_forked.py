import multiprocessing
import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing, os, signal
from concurrent.futures import ProcessPoolExecutor
import highspy, kkt_auction as ka
from kkt_auction.solvers.libraries import highs

def check():
    odd_cycle = ka.Domain.linear([[1, 1, 0], [0, 1, 1], [1, 0, 1]], [1, 1, 1])
    inherited = highs._scheduler_owner != os.getpid()
    holds = ka.check_integrality(odd_cycle).integral.holds
    return inherited, holds, highs._scheduler_owner == os.getpid()

other = highspy.Highs()
other.setOptionValue("output_flag", False)
other.setOptionValue("threads", 2)
other.addVar(0, 1)
other.run()
with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), signal.alarm, (60,)) as pool:
    print(*pool.submit(check).result())
"""


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_integrality_is_decided_in_a_process_forked_after_highs_has_started_threads():
    printed = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert printed.stdout.split() == ["True", "False", "True"], printed.stderr
