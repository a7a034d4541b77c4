"""The experiments themselves. Most take too long to compile for the default test run."""

import json

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxsub as js
from paper_repro import panels, results
from paper_repro.run import Run, Source
from tests.processes import run_python

PUBLISHED = results.published()


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.optimised
def test_3a_starts_at_the_corners_and_is_seeded():
    panel = panels.compute("3a", Run(seed=3))
    H, _, c, upper = js.datasets.nonmonotone_quadratic(*Run(3).seeds("non-monotone quadratic"))
    larger, smaller = panel.curve("Larger solution"), panel.curve("Smaller solution")
    assert (larger[0], smaller[0]) == pytest.approx((c, c + 0.3 * upper @ H @ upper))
    assert larger[-1] == pytest.approx(smaller[-1]) and larger[-1] > larger[0]
    assert np.diff([larger, smaller]).min() >= -1e-9 * c
    assert panels.compute("3a", Run(seed=3)) == panel
    assert panels.compute("3a", Run(seed=4)).mean != panel.mean


@pytest.mark.slow
def test_2a_matches_a_loop_over_highs():
    H, h, A, _ = js.datasets.monotone_quadratic(*Run().seeds("monotone quadratic"))
    x = np.zeros(100)
    for _ in range(50):
        x += optimize.linprog(-(H @ x + h), A, np.full(50, 4), bounds=(0, 1)).x / 50
    assert panels.compute("2a", Run()).mean["4b"][-1] == pytest.approx(x @ H @ x / 2 + h @ x)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
@pytest.mark.optimised
def test_2b_is_within_a_percent_of_the_paper(x64):
    with jax.enable_x64(x64):
        panel = panels.compute("2b", Run())
    for method in ["Frank-Wolfe", "ProjGrad(1e-5)", "ProjGrad(1e-4)", "ProjGrad(1e-3)"]:
        np.testing.assert_allclose(panel.curve(method), PUBLISHED["2b"].curve(method), rtol=0.01)


@pytest.mark.slow
def test_2d_on_one_keyword_has_a_closed_form():
    bids = js.datasets.Bids(sparse.csr_array([[1.0, 9.0]]), np.array([3.0]), [0], [0, 1])
    panel = panels.compute("2d", Run(bids=Source(bids, "one keyword")))
    ads = np.outer(panel.x, np.linspace(0.5, 1.5, 10))  # The volume of 12 is never reached.
    reach = (2 - 0.9**ads - 0.5**ads).sum(axis=1)
    np.testing.assert_allclose(panel.curve("Frank-Wolfe"), reach, rtol=1e-3)
    assert not panel.stand_in and panel.source == "one keyword"


def reproduce(folder, *arguments):
    process = run_python("-m", "paper_repro", "--out", folder, *arguments)
    assert process.returncode == 0, process.stderr
    return json.loads((folder / "results.json").read_text())["panels"]


@pytest.mark.slow
def test_a_quick_run_and_its_repetition(tmp_path):
    stored = reproduce(tmp_path, "--quick")
    assert [name for name, panel in stored.items() if panel["stand_in"]] == ["2c", "2d", "3c", "3d"]
    for name, panel in PUBLISHED.items():
        assert set(stored[name]["mean"]) == set(stored[name]["std"]) == set(panel.mean)
    assert len(list(tmp_path.glob("figure_*"))) == 20
    assert "| not judged | The" not in (tmp_path / "report.md").read_text("utf-8")
    drawn = (tmp_path / "figure_3.pdf").read_bytes()
    assert reproduce(tmp_path, "3d", "2d", "--quick") == stored
    assert (tmp_path / "figure_3.pdf").read_bytes() == drawn


@pytest.mark.slow
def test_real_files(tmp_path, data_folder):
    graph = data_folder / "com-youtube" / "youtube.graph.large"
    forum = data_folder / "opsahl-forum" / "fb-forum.edges"
    stored = reproduce(tmp_path, "2c", "3c", "--quick", "--graph", graph, "--bipartite", forum)
    assert stored["3c"]["source"] == "youtube.graph.large, 39,841 nodes, 224,235 edges"
    assert stored["2c"]["source"] == "fb-forum.edges, 899 x 522, 7,089 pairs"
    mean = stored["3c"]["mean"]
    assert (np.diff([mean["Random"], mean["SingleGreedy"], mean["DoubleGreedy"]], axis=0) > 0).all()
