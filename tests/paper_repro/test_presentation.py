"""What the report and the figures make of given numbers."""

from dataclasses import replace

import matplotlib
import numpy as np
import pytest

import jaxsub as js
from paper_repro import figures, report, results
from paper_repro.claims import CLAIMS
from paper_repro.methods import Measured, summarise
from paper_repro.text import literal

PUBLISHED = results.published()


def scaled(name, **factors):
    """A published panel, with each curve whose name holds a given word multiplied."""
    panel = PUBLISHED[name]
    factor = {m: next((v for k, v in factors.items() if k in m), 1) for m in panel.mean}
    return replace(panel, mean={m: (panel.curve(m) * factor[m]).tolist() for m in panel.mean})


def verdicts(name, panel):
    return [claim.judge(panel).holds for claim in CLAIMS if claim.panel == name]


@pytest.mark.parametrize(
    ("name", "factors", "expected"),
    [
        ("2a", {}, [True]),
        ("2a", {"4b": np.linspace(1, 0.1, 50)}, [False]),
        ("2a", {"4b": 0}, [False]),
        ("2b", {}, [True, True]),
        ("2b", {"5": 1.03}, [False, True]),
        ("2b", {"Frank": 1.02}, [True, False]),
        ("2c", {}, [False, True]),  # ProjGrad(1e-3) is ahead at four published points.
        ("2c", {"Frank": 1.05, "2": 1.25}, [True, False]),
        ("2d", {}, [True, True]),
        ("2d", {"Cube": 10}, [False, True]),
        ("3a", {}, [None, True]),
        ("3a", {"Smaller": -1}, [None, False]),
        ("3b", {}, [True, True, True]),
        ("3b", {"Double": 0.9}, [False, True, False]),
        ("3c", {}, [True, True]),
        ("3c", {"Random": -5}, [True, True]),
        ("3d", {"Single": 1.1}, [False, True]),
    ],
)
def test_verdicts_follow_the_numbers(name, factors, expected):
    assert verdicts(name, scaled(name, **factors)) == expected


@pytest.mark.parametrize(("share", "holds"), [(0.49, True), (0.3, False)])
def test_the_eigenvalue_claim(share, holds):
    panel = replace(PUBLISHED["3a"], settings={"positive_eigenvalues": share})
    assert verdicts("3a", panel)[0] is holds


def test_the_report_pairs_points_by_their_published_place():
    panel = results.Panel([6, 15], {"Random": [47319 * 1.1, 109718 * 1.2]}, published_x=[1, 10])
    text = report.render({"2b": panel})
    assert "| 15 | 131,662 (109,718) |" in text and "| +10.00% to +20.00% |" in text
    assert "| not judged | The panel has not been run. | holds |" in text


def test_means_and_error_bars():
    panel = summarise([1, 2], {"Random": Measured([[1, 10], [3, 10], [5, 16]], 0)})
    assert panel.mean == {"Random": [3, 12]} and not panel.failures
    assert panel.std["Random"] == pytest.approx([2, 12**0.5])
    (bars,) = figures.draw({"2b": panel}).axes[0].collections
    assert bars.get_segments()[0].tolist() == [[1, 1], [1, 5]]


@pytest.mark.parametrize("status", list(js.Status)[1:])
def test_a_failed_solve_is_a_labelled_gap(status):
    curves = {
        "DoubleGreedy": Measured([[5, 6], [5, 6]], [[0, 0], [0, status]]),
        "SingleGreedy": Measured([[1, 2], [1, 2]], 0),
    }
    panel = summarise([1, 2], curves)
    assert panel.mean == {"DoubleGreedy": [5, None], "SingleGreedy": [1, 2]}
    axes, text = figures.draw({"3c": panel}).axes[0], report.render({"3c": panel})
    np.testing.assert_equal(axes.get_lines()[0].get_ydata(), [5, np.nan])
    assert status.name in axes.get_title() and status.explain() in text and "| failed (" in text
    assert verdicts("3c", panel) == [None, None]


def test_stand_in_data_is_labelled():
    for stand_in in (False, True):
        panel = {"3c": replace(PUBLISHED["3c"], stand_in=stand_in)}
        assert ("Stand-in" in figures.draw(panel).axes[0].get_title()) == stand_in
        assert ("Stand-in" in report.render(panel)) == stand_in


def test_a_file_name_stays_plain_text(tmp_path):
    name = "$\\oops{$ <b>*a*</b> `|\n# 图\udcff"
    panel = {"3c": replace(PUBLISHED["3c"], source=name)}
    assert "- Data: `` $\\oops{$ <b>*a*</b> `|\\n# 图\\udcff ``\n" in report.render(panel)
    assert figures.draw(panel).axes[0].get_title() == "$\\oops{$ <b>*a*</b> `|\\n# \\u56fe\\udcff"
    with matplotlib.rc_context({"text.usetex": True}):
        figures.save(tmp_path, "3c", panel)  # As mathtext or TeX, the name would raise.
    assert (tmp_path / "figure_3c.png").stat().st_size > 0


def test_no_run_of_backticks_ends_a_code_span():
    assert literal("a_b.txt") == "`a_b.txt`"
    assert literal("`a```") == "```` `a``` ````"


def test_a_method_looks_the_same_in_every_panel():
    looks = {}
    for figure in "23":
        for axes in figures.draw({k: v for k, v in PUBLISHED.items() if k[0] == figure}).axes:
            for line in axes.get_lines():
                look = line.get_color(), line.get_marker(), line.get_linestyle()
                assert looks.setdefault(line.get_label(), look) == look
    assert len(set(looks.values())) == len(looks) == 15
