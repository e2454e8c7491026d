import networkx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from network_cases import named_chain

from ooc_precision import InputError, NeighborhoodSelection
from ooc_precision.graph.clusters import modularity, modularity_clusters, persistence_clusters


def test_modularity_finds_planted_groups_and_numbers_them_by_size():
    graph = networkx.random_partition_graph([20, 40, 30], 0.6, 0.02, seed=0)
    graph.add_node(90)
    adjacency = -sp.csr_array(networkx.to_scipy_sparse_array(graph, range(91), float))
    labels = modularity_clusters(adjacency)
    assert labels.tolist() == [2] * 20 + [0] * 40 + [1] * 30 + [3]
    groups = [set(np.flatnonzero(labels == k)) for k in range(4)]
    expected = networkx.community.modularity(graph, groups)
    assert modularity(adjacency, labels) == pytest.approx(expected)
    assert modularity_clusters(adjacency, resolution=5).max() > 3


@pytest.mark.parametrize(
    ("persistence", "expected"),
    [
        (0, [0, 0, 0, 2, 2, 1, 1, 1]),
        (1, [0, 0, 0, 0, 0, 0, 1, 1]),
        (5, [0, 0, 0, 0, 0, 0, 1, 1]),
        (6, [0] * 8),
    ],
)
def test_a_peak_is_merged_once_it_stands_out_by_no_more_than_the_persistence(persistence, expected):
    heights = np.array([5, 9, 4, 5, 2, 1, 7, 3])
    line = sp.eye_array(8, k=1)
    labels = persistence_clusters(heights, line, persistence)
    assert labels.tolist() == expected


def test_on_a_mesh_each_prominent_peak_has_one_connected_cluster():
    mesh = networkx.grid_2d_graph(12, 12)
    adjacency = networkx.to_scipy_sparse_array(mesh)
    heights = np.random.default_rng(0).permutation(144)
    for persistence in (0, 20, 50):
        prominent = 0
        for vertex, height in enumerate(heights):
            kept = np.flatnonzero(heights >= height - persistence)
            parts = sp.csgraph.connected_components(adjacency[kept][:, kept])[1]
            prominent += heights[kept][parts == parts[kept == vertex]].max() == height
        labels = persistence_clusters(heights, adjacency, persistence)
        assert labels.max() + 1 == prominent
        for cluster in range(prominent):
            members = np.flatnonzero(labels == cluster)
            assert sp.csgraph.connected_components(adjacency[members][:, members])[0] == 1


def test_a_model_takes_its_neighbours_by_name_and_refuses_bad_options():
    model = NeighborhoodSelection(0.2).fit(named_chain(list("abcde")))
    neighbors = pd.DataFrame({"source": list("abd"), "target": list("bce")})
    assert model.cluster("persistence", neighbors=neighbors).tolist() == [0, 0, 0, 1, 1]
    for message, options in {
        "Give --neighbors": {"method": "persistence"},
        "need --method persistence": {"neighbors": neighbors},
        "resolution must": {"resolution": 0},
        "there are 5 variables": {"method": "persistence", "neighbors": np.eye(4)},
        "no variable 'z'": {"method": "persistence", "neighbors": {("a", "z"): 1}},
    }.items():
        with pytest.raises(InputError, match=message):
            model.cluster(**options)


def test_variables_without_edges_join_the_nearest_region_whatever_their_order():
    places = np.argwhere(np.ones((7, 8)))
    steps = abs(places[:, None] - places).sum(axis=2)
    heights = np.zeros(56, int)
    heights[[2, 53]] = 5, 3
    labels = persistence_clusters(heights, sp.csr_array(steps == 1), 0)
    assert ((labels == labels[2]) == (steps[2] <= steps[53])).all()
    assert len(set(labels)) == 2
