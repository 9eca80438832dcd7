"""Time fits with the default threads beside one thread, on an idle machine and on a busy one.

Each fit runs in a process of its own. The machine is made busy with one spinning process a core.
"""

import subprocess
import sys

import numpy as np

from benchmarks.common import header, options, row
from benchmarks.conditions import busy_machine, default_threads, one_thread

TIMED = """
import time
from sklearn.datasets import make_classification
from benchmarks.shapes import ellipse_sizes, ellipses
from rieaa import RiemannianArchetypalAnalysis

X, y = make_classification(200, 80, random_state=0)
images = ellipses(ellipse_sizes(200, 0), 32)
RiemannianArchetypalAnalysis(max_iter=1, refine_steps=1, random_state=0).fit(X, y).predict(X)
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""
SMALL_FIT = "RiemannianArchetypalAnalysis(random_state=0).fit(X, y).predict(X)"
IMAGE_FIT = (
    "RiemannianArchetypalAnalysis(image_shape=(32, 32), max_iter=2, random_state=0).fit(images)"
)


def seconds(work, environment):
    command = [sys.executable, "-c", TIMED.format(work)]
    return float(subprocess.check_output(command, env=environment))


def compare(name, work):
    """Take three turns, and print the medians."""
    turns = [(seconds(work, default_threads()), seconds(work, one_thread())) for _ in range(3)]
    default, single = np.median(turns, axis=0)
    row(name, default, single, default / single)


if __name__ == "__main__":
    options(__doc__).parse_args()
    header("work", "default threads, s", "one thread, s", "ratio")
    compare("small labelled fit and predict, idle", SMALL_FIT)
    compare("100 steps of an image fit, idle", IMAGE_FIT)
    with busy_machine():
        compare("small labelled fit and predict, busy", SMALL_FIT)
