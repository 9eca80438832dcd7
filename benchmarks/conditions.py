"""Run another benchmark on one thread, and on the default threads of an idle and a busy machine.

For example: python -m benchmarks.conditions speed --only predictions
"""

import os
import subprocess
import sys
from contextlib import contextmanager


def default_threads():
    """Return the environment of a user who has not limited any library's threads."""
    return {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}


def one_thread():
    return default_threads() | {"OMP_NUM_THREADS": "1"}


@contextmanager
def busy_machine():
    """Keep every core busy with a spinning process."""
    command = [sys.executable, "-c", "while True: pass"]
    processes = [subprocess.Popen(command) for _ in range(os.cpu_count())]
    try:
        yield
    finally:
        for process in processes:
            process.kill()


def run(title, environment):
    name, *arguments = sys.argv[1:]
    print(f"\n## {title}", flush=True)
    command = [sys.executable, "-m", f"benchmarks.{name}", *arguments]
    subprocess.run(command, env=environment, check=True)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    run("One thread, idle machine", one_thread())
    run("Default threads, idle machine", default_threads())
    with busy_machine():
        run("Default threads, busy machine", default_threads())
