"""A scan to run as a real process: FOLDER SAMPLER [FAULT RANK CALLS].

After that many of its own likelihood calls, that rank signals itself or raises. Each rank that
finishes leaves its ln Z and its number of calls beside the folder.
"""

import functools
import json
import os
import signal
import sys
from pathlib import Path

import numpy as np

import nptf_rs as nptf
from nptf_rs.inference import log_posterior
from support import TRUTH, toy_likelihood

folder, sampler, *fault = sys.argv[1:]
rank, calls, threads = int(os.environ.get("PMI_RANK", 0)), 0, set()


def counted(self, usual, theta):
    global calls
    calls += len(np.atleast_2d(theta))
    threads.add(self.threads)
    if fault and rank == int(fault[1]) and calls > int(fault[2]):
        kind = fault[0]
        fault.clear()
        if kind == "raise":
            raise ZeroDivisionError("a fault in the likelihood")
        os.kill(os.getpid(), getattr(signal, kind))
    return usual(self, theta)


for name in ("__call__", "value_and_gradient"):
    setattr(nptf.Likelihood, name, functools.partialmethod(counted, getattr(nptf.Likelihood, name)))
batch = log_posterior.values_and_gradients
log_posterior.values_and_gradients = lambda likelihood, theta: counted(likelihood, batch, theta)
posterior = nptf.sample(
    toy_likelihood(TRUTH), folder, seed=1, sampler=sampler, live_points=50, checkpoint_seconds=0
)
result = {"log_evidence": posterior.log_evidence, "calls": calls, "threads": list(threads)}
Path(f"{folder}.{rank}.json").write_text(json.dumps(result), encoding="utf-8")
