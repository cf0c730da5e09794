"""How races are timed."""

import time

import numpy as np


def race(ours, peer, repeats):
    """The two alternate after a warm-up, and each keeps its best processor time."""
    best = [np.inf, np.inf]
    for repeat in range(repeats + 1):
        for index, work in enumerate((ours, peer)):
            start = time.process_time()
            work()
            if repeat:
                best[index] = min(best[index], time.process_time() - start)
    return best
