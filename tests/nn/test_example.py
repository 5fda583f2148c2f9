"""The example of training across processes runs as it says."""

import re
import subprocess
import sys

from benchmarks._examples import EXAMPLES


def test_both_ranks_learn_the_rare_class():
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    command = [*torchrun, "--master-addr", "127.0.0.1", EXAMPLES / "train_across_processes.py"]
    done = subprocess.run(command, capture_output=True, text=True)
    recalls = re.findall(r"recall (\d\.\d\d)", done.stdout)
    assert len(recalls) == 2, done.stderr
    assert min(map(float, recalls)) > 0.8
