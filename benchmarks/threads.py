"""Time fits with the default threads beside one thread, on an idle machine and on a busy one.

Each fit runs in a process of its own. The machine is made busy with one spinning process a core.
"""

import os
import subprocess
import sys
from contextlib import contextmanager

from benchmarks.common import header, options, row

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


def seconds(work, **variables):
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    command = [sys.executable, "-c", TIMED.format(work)]
    return float(subprocess.check_output(command, env=environment | variables))


@contextmanager
def busy_machine():
    command = [sys.executable, "-c", "while True: pass"]
    processes = [subprocess.Popen(command) for _ in range(os.cpu_count())]
    try:
        yield
    finally:
        for process in processes:
            process.kill()


def compare(name, work):
    default = seconds(work)
    one_thread = seconds(work, OMP_NUM_THREADS="1")
    row(name, default, one_thread, default / one_thread)


if __name__ == "__main__":
    options(__doc__).parse_args()
    header("work", "default threads, s", "one thread, s", "ratio")
    compare("small labelled fit and predict, idle", SMALL_FIT)
    compare("100 steps of an image fit, idle", IMAGE_FIT)
    with busy_machine():
        compare("small labelled fit and predict, busy", SMALL_FIT)
