"""Time along the hull, from an archetype or from a sample."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import shortest_path
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from rieaa import RiemannianArchetypalAnalysis, inspection
from rieaa._parts.tree import Tree
from rieaa.inspection import pseudotime
from tests.helpers import FORK, TIPS, blobs, quick, shared_fit, simplex, two_forks

FRAME = pd.DataFrame(100 * simplex(120)[0], columns=np.arange(400, 800, 50))
BLOBS, LABELS = blobs()


def off_arms(*args):
    with pytest.warns(UserWarning, match='Fit with hull="arms"'):
        return pseudotime(*args)


@pytest.mark.slow
def test_pseudotime_is_the_depth_along_a_forked_tree():
    X, edges = two_forks()
    model = shared_fit(RiemannianArchetypalAnalysis(4, random_state=0), X)
    names = ["root", "side", "left", "right"]
    names = [names[j] for j in np.linalg.norm(model.archetypes_[:, None] - TIPS, axis=2).argmin(1)]
    found = pseudotime(model, X, "root", names=names)
    depth = np.choose(edges, [2 - X[:, 1], 2 + X[:, 2], 5 + X[:, 3], 5 + X[:, 4], 2 + X[:, 0]])
    assert np.abs(found.time - depth / 6.5).mean() < 0.03
    ahead = [set(found.branch[edges == edge].mode()[0].split(", ")) for edge in range(5)]
    assert ahead == [{"side", "left", "right"}, {"side"}, {"left"}, {"right"}, {"left", "right"}]


def test_pseudotime_on_a_flat_hull_is_the_distance_to_the_projection():
    rows = FRAME[::-1]
    model = quick(hull="flat").fit(FRAME)
    found = off_arms(model, rows, 1)
    root = model.archetypes_[1]
    longest = np.linalg.norm(model.archetypes_ - root, axis=1).max()
    assert found.index.equals(rows.index)
    assert_allclose(found.time, np.linalg.norm(model.project(rows) - root, axis=1) / longest)
    weights = model.transform(rows)
    assert (found.branch == np.where(weights[:, 0] >= weights[:, 2], "0", "2")).all()
    with pytest.raises(ValueError, match="root must be an archetype"):
        pseudotime(model, rows, 3)


@pytest.mark.slow
def test_time_runs_both_ways_from_a_sample_on_the_stem():
    X, edges = two_forks()
    model = shared_fit(RiemannianArchetypalAnalysis(4, random_state=0), X)
    found = pseudotime(model, X, FORK / 3)
    depth = np.choose(edges, [1 + X[:, 1], 1 + X[:, 2], 2 + X[:, 3], 2 + X[:, 4], abs(X[:, 0] - 1)])
    assert np.abs(found.time - depth / 3.5).mean() < 0.04


@pytest.mark.parametrize("start", range(5))
def test_paths_from_a_point_of_a_tree_are_the_shortest_in_its_graph(start):
    rng = np.random.default_rng(start)
    tree = Tree(np.array([5, 5, 4, 4, 5]), rng.uniform(1, 3, 5))
    edges = np.r_[start, np.arange(20) % 5]
    times = rng.random(21)
    # The nodes come first in the graph, and then the points, which subdivide the edges.
    graph = np.zeros((27, 27))
    for edge in range(5):
        points = np.flatnonzero(edges == edge)
        points = points[times[points].argsort()]
        chain = np.r_[tree.parents[edge], 6 + points, edge]
        graph[chain[:-1], chain[1:]] = tree.lengths[edge] * np.diff(np.r_[0, times[points], 1])
    between = shortest_path(graph, directed=False)

    distances, beyond = tree.seen_from_point(start, times[0], edges[1:], times[1:])
    assert_allclose(distances, between[6, 7:])
    assert_array_equal(beyond, np.isclose(distances[:, None] + between[7:, :4], between[6, :4]))


def test_a_root_sample_is_given_in_the_users_columns_in_any_form():
    model = make_pipeline(StandardScaler(), quick(hull="flat")).fit(FRAME)
    projections = model[1].project(model[0].transform(FRAME))
    longest = np.linalg.norm(model[1].archetypes_ - projections[5], axis=1).max()
    expected = np.linalg.norm(projections - projections[5], axis=1) / longest
    row = FRAME.iloc[5]
    for root in (row, row[::-1].to_dict(), row.to_numpy(), tuple(row), FRAME[5:6]):
        assert_allclose(off_arms(model, FRAME, root).time, expected, atol=1e-6)
    with pytest.raises(ValueError, match="root must be one row; got 2"):
        pseudotime(model, FRAME, FRAME[:2])
    with pytest.raises(ValueError, match="root lacks the columns"):
        pseudotime(model, FRAME, row.drop(400))


def test_no_time_passes_on_a_hull_of_one_point():
    model = quick(1, hull="flat").fit(FRAME)
    assert not pseudotime(model, FRAME, 0).time.any()


def test_a_root_is_found_by_number_beside_names():
    model = shared_fit(quick(hull="flat"), BLOBS)
    with pytest.warns(UserWarning, match='hull="arms"'):
        by_number, by_name = (
            inspection.pseudotime(model, BLOBS, root, names=list("abc")) for root in (1, "b")
        )
    pd.testing.assert_frame_equal(by_number, by_name)
