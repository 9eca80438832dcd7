"""Options, timing and tables shared by the benchmarks."""

import argparse
import time
import warnings
from pathlib import Path

from rieaa import DataWarning, RiemannianArchetypalAnalysis


def options(description, parts=()):
    """Return a parser with the options that all benchmarks take."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, default=Path("data"), help="folder of data sets")
    parser.add_argument("--output", type=Path, default=Path("benchmarks/output"))
    if parts:
        parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    return parser


def by_name(*functions):
    """Return the parts of a benchmark, under the names that ``--only`` takes."""
    return {function.__name__: function for function in functions}


def run_parts(parts, args):
    """Run the chosen parts, without the warnings that their data are bound to give."""
    warnings.simplefilter("ignore", DataWarning)
    for name in args.only:
        parts[name](args)


def timed(function, *args, **kwargs):
    """Return a call's result and its seconds."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def header(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    """Print one row of a Markdown table."""
    texts = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def published_model(count, image_shape, epochs, output, **params):
    """Return the paper's estimator; its flow is cached, so that benchmarks can share it."""
    return RiemannianArchetypalAnalysis(
        count,
        recipe="paper",
        image_shape=image_shape,
        max_iter=epochs,
        memory=output / "cache",
        random_state=0,
        **params,
    )
