import gc
import os

import matplotlib
import matplotlib.pyplot as plt
import pytest
import torch
from hypothesis import settings

from rieaa._inputs import seeds
from rieaa._inputs.seeds import draw_seed
from rieaa.datasets import make_river_cross

# Tests run on the CPU, and so do the processes that they start. Those of CUDA undo this.
os.environ.setdefault("RIEAA_TEST_GPUS", os.environ.get("CUDA_VISIBLE_DEVICES", "0"))
os.environ["CUDA_VISIBLE_DEVICES"] = ""

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--seed-offset",
        type=int,
        default=0,
        help="Add this to the seed of every fit, to find tests that only pass by luck.",
    )


def pytest_configure(config):
    offset = config.getoption("--seed-offset")
    if offset:
        seeds.draw_seed = lambda random_state: draw_seed(random_state) + offset


def pytest_collection_finish():
    # The collector would otherwise walk through all objects of torch again and again.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def river():
    river = make_river_cross(200, random_state=0)
    river.X, river.corners = torch.tensor(river.data), torch.tensor(river.archetypes)
    return river
