import csv
import json
import pickle
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import kmlsh
from kmlsh import selectivity
from kmlsh._model.report import measuring, model_wording, phrases
from kmlsh.selectivity import compare
from support.plans import approximate

RNG = np.random.default_rng(0)
X, Q = RNG.normal(size=(900, 12)), RNG.normal(size=(60, 12))
RADIUS = 2.8


@pytest.fixture(scope="module")
def index():
    return kmlsh.Index.build(X, n_tables=7, n_cells=20)


@pytest.fixture(scope="module")
def report(index):
    return compare(index, Q, radius=RADIUS)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "chebyshev"])
@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("by_radius", [False, True])
def test_curves_equal_brute_force(metric, stored, by_radius):
    index = kmlsh.Index.build(X, n_tables=5, n_cells=20, metric=metric)
    queries = X if stored else Q
    distances = cdist(queries, X, metric)
    votes = (index.cells(queries)[:, None] == index.cells(X)).cumsum(axis=2)
    if stored:
        np.fill_diagonal(distances, np.inf)
        votes[np.diag_indices(len(X))] = 0
    if by_radius:
        question = {"radius": 1.0001 * np.quantile(distances, 0.004)}
        near = distances <= question["radius"]
    else:
        question = {"k": 5}
        near = distances <= np.sort(distances)[:, 4:5]

    result = compare(index, None if stored else Q, **question).to_dict()

    assert len(result["curves"]) == 5 + 4 + 3 + 2
    counted = near.any(axis=1)
    for point in result["curves"]:
        candidate = votes[:, :, point["m"] - 1] >= point["l"]
        per_query = (candidate & near).sum(axis=1)[counted] / near.sum(axis=1)[counted]
        assert point["coverage"]["value"] == pytest.approx(candidate[near].mean())
        assert point["coverage_per_query"]["value"] == pytest.approx(per_query.mean())
        fraction = candidate.sum(axis=1).mean() / (len(X) - stored)
        assert point["candidate_fraction"]["value"] == pytest.approx(fraction)
        nominal = selectivity.p(point["m"], point["l"], 12)
        assert point["coverage_model"]["nominal"] == pytest.approx(nominal)
    assert sum(result["recall_spread"]["counts"]) == counted.sum()
    assert result["search"]["candidate_fraction"] == result["curves"][4]["candidate_fraction"]
    if by_radius:
        assert result["search"]["recall"] == result["curves"][4]["coverage"]


def test_the_headline_is_the_real_search_with_all_its_probes():
    index = kmlsh.Index.build(X, n_tables=2, n_cells=20, n_probes=3)
    result = compare(index, Q, radius=RADIUS).to_dict()
    recall = len(index.range_search(Q, RADIUS).ids) / (cdist(Q, X) <= RADIUS).sum()
    assert result["search"]["recall"]["value"] == pytest.approx(recall)
    assert recall > result["curves"][1]["coverage"]["value"]
    fraction = len(index.candidates(Q).ids) / len(Q) / len(X)
    assert result["search"]["candidate_fraction"]["value"] == pytest.approx(fraction)


@pytest.mark.parametrize("question", [{"k": 10}, {"radius": 1.0}])
def test_a_planned_index_reports_what_its_search_finds(question):
    rng = np.random.default_rng(1)
    rows, queries = rng.normal(size=(5_000, 6)), rng.normal(size=(200, 6))
    with approximate():
        index = kmlsh.Index.build(rows, recall=0.9, **question)
        before = pickle.dumps(index)
        report = compare(index, queries, **question)
    result = report.to_dict()
    assert pickle.dumps(index) == before
    assert [point["m"] for point in result["curves"] if point["l"] == 1] == [*range(1, 17)]
    assert "16 tables" in str(report)
    assert "on the side" in " ".join(str(report).split())
    costs = result["recall_costs"]
    assert all(cost["recall"]["high"] >= cost["target"] for cost in costs)
    assert costs[0]["recall"] == result["search"]["recall"]
    assert np.diff([cost["candidate_fraction"]["value"] for cost in costs]).min() > 0
    distances = cdist(queries, rows)
    if "k" in question:
        kth = np.partition(distances, 9)[:, 9:10]
        recall = (index.knn_search(queries, 10).distances <= kth + 1e-12).mean()
    else:
        recall = len(index.range_search(queries, 1.0).ids) / (distances <= 1.0).sum()
    assert result["search"]["recall"]["value"] == pytest.approx(recall)
    assert result["index"]["recall_at_build"]["value"] == index.recall.value
    assert result["curves"][0]["coverage"]["value"] < recall
    assert 10 / len(rows) < result["search"]["candidate_fraction"]["value"] < 0.1


def test_a_row_that_ties_with_the_kth_counts_as_found():
    grid = np.indices((30, 30)).reshape(2, -1).T
    index = kmlsh.Index.build(grid, n_tables=1, n_cells=25)
    result = compare(index, k=1).to_dict()
    assert result["curves"][0]["coverage"]["value"] < 0.9
    assert result["search"]["recall"]["value"] == 1


def test_batch_size_changes_nothing(index, monkeypatch):
    def untimed(value):
        if isinstance(value, dict):
            return {key: untimed(x) for key, x in value.items() if not key.endswith("seconds")}
        return list(map(untimed, value)) if isinstance(value, list) else value

    whole = untimed(compare(index, radius=RADIUS, sample=50).to_dict())
    monkeypatch.setattr(measuring, "_PAIRS_PER_BATCH", 7 * len(X))
    assert untimed(compare(index, radius=RADIUS, sample=50).to_dict()) == whole


def test_the_words_state_the_findings(report):
    result = report.to_dict()
    recall, _, tables, nominal, _ = result["findings"]
    assert str(result["search"]["recall"]["value"])[:5] in recall
    assert result["verdict"].count(". ") == 1
    assert all(target in tables for target in ("0.9", "0.95", "0.99"))
    assert "dimension, 12, fails" in nominal
    assert recall in " ".join(str(report).split())


def test_json_and_csv_hold_the_same_figures(report, tmp_path):
    report.save(tmp_path / "r.json")
    report.save(str(tmp_path / "r.CSV"))
    result = json.loads((tmp_path / "r.json").read_text())
    assert result == report.to_dict()
    rows = list(csv.DictReader((tmp_path / "r.CSV").read_text().splitlines()))
    for row, point in zip(rows, result["curves"], strict=True):
        assert (int(row["m"]), int(row["l"])) == (point["m"], point["l"])
        assert float(row["coverage_low"]) == point["coverage"]["low"]
        assert float(row["candidate_fraction_beta"]) == point["candidate_fraction_model"]["beta"]
    timed = [(int(row["m"]), float(row["seconds"])) for row in rows if row["seconds"]]
    assert timed == [(entry["m"], entry["cost"]["seconds"]) for entry in result["table_costs"]]


def test_the_page_is_self_contained_and_the_title_stays_text(index, tmp_path):
    title = '</title><script>alert("é")</script> & $x$ \x1b[2J'
    report = compare(index, Q, k=3, title=title)
    report.save(tmp_path / "r.html")
    html = (tmp_path / "r.html").read_text(encoding="utf-8")
    page = Page(html)
    assert "script" not in page.tags
    assert page.text.count(title) == 2
    assert [link.partition(";")[0] for link in page.links] == ["data:image/svg+xml"] * 5
    assert report._repr_html_() in html
    assert "\x1b" not in str(report)


def test_a_failed_save_leaves_nothing_behind(report, tmp_path):
    with pytest.raises(ValueError, match=r"\.html, \.json or \.csv; got .*r\.pdf"):
        report.save(tmp_path / "r.pdf")
    (tmp_path / "r.json").mkdir()
    with pytest.raises(IsADirectoryError):
        report.save(tmp_path / "r.json")
    assert [path.name for path in tmp_path.iterdir()] == ["r.json"]


def test_a_radius_with_no_neighbours_says_so(index, tmp_path):
    report = compare(index, radius=0, sample=30)
    result = report.to_dict()
    assert result["search"]["recall"] is None
    assert result["tables_needed"] == []
    assert all(point["coverage"] is None for point in result["curves"])
    assert "No query has a neighbour within radius 0" in Page(report._repr_html_()).text
    for name in ("r.json", "r.csv"):
        report.save(tmp_path / name)
        assert "NaN" not in (tmp_path / name).read_text()


def test_an_exact_index_gets_tables_on_the_side():
    report = compare(kmlsh.Index.build(X), Q, k=3, max_votes=1)
    result = report.to_dict()
    assert result["search"]["recall"]["value"] == 1
    assert (result["model_tables"]["own"], len(result["curves"])) == (0, 16)
    assert (
        0.2 < result["curves"][0]["coverage"]["value"] < result["curves"][-1]["coverage"]["value"]
    )
    assert "searches exactly" in " ".join(str(report).split())


def test_side_tables_are_like_the_indexs_own():
    few, many = (kmlsh.Index.build(X, n_tables=m, n_cells=20) for m in (2, 16))
    ours, theirs = (compare(index, k=3, max_votes=1).to_dict()["curves"] for index in (few, many))
    assert ours[1]["coverage"] == theirs[1]["coverage"]
    for name in "coverage", "candidate_fraction":
        assert ours[7][name]["value"] == pytest.approx(theirs[7][name]["value"], abs=0.03)


def test_a_fixed_index_shows_what_planned_ones_cost():
    with approximate():
        costs = compare(kmlsh.Index.build(X, n_tables=5), k=3, sample=200).to_dict()["recall_costs"]
    assert all(cost["recall"]["high"] >= cost["target"] for cost in costs)
    assert costs[0]["candidate_fraction"]["value"] < 0.8


def test_figures_agree_after_rounding(report):
    assert [phrases.share(value) for value in (0.9899, 0.99, 0.99999)] == [
        "0.989",
        "0.990",
        "0.999",
    ]
    coverage, _ = model_wording.curve_tables(report._summary, 1)
    shown = max(abs(float(row[1]) - float(row[-1])) for row in coverage.rows[4:])
    assert f"at most {shown:.3f}." in report.to_dict()["verdict"]


def test_identical_rows():
    index = kmlsh.Index.build(np.ones((50, 2)), n_tables=5, n_cells=4)
    result = compare(index, k=3).to_dict()
    assert result["search"]["recall"]["value"] == 1
    assert [needed["tables"] for needed in result["tables_needed"]] == [1, 1, 1]
    json.dumps(result, allow_nan=False)


def test_removed_rows_are_not_counted():
    index = kmlsh.Index.build(X, n_tables=3, n_cells=20)
    index.remove(np.arange(400))
    result = compare(index, Q, radius=RADIUS).to_dict()
    assert result["index"]["rows"] == 500
    assert result["queries"]["neighbour_pairs"] == (cdist(Q, X[400:]) <= RADIUS).sum()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, ValueError, "exactly one of radius and k"),
        ({"radius": 1, "k": 1}, ValueError, "exactly one of radius and k"),
        ({"radius": -1}, ValueError, "radius.*-1"),
        ({"radius": np.nan}, ValueError, "radius.*nan"),
        ({"k": 0}, ValueError, "k .*0"),
        ({"k": 900}, ValueError, "900.*899"),
        ({"k": 1, "Q": Q[:0]}, ValueError, "Q has no rows"),
        ({"k": 1, "Q": Q[:, :5]}, ValueError, "Q.*5"),
        ({"k": 1, "Q": np.vstack([Q, Q[0] * np.nan]), "sample": 2}, ValueError, "row 60"),
        ({"k": 1, "fit_tables": 1}, ValueError, "fit_tables must be at least 2"),
        ({"k": 1, "sample": 0}, ValueError, "sample must be at least 1"),
        ({"k": 1, "title": 3}, TypeError, "title must be a string"),
        ({"k": 1, "index": X}, TypeError, "index must be a kmlsh.Index; got ndarray"),
    ],
)
def test_bad_input(index, arguments, error, message):
    with pytest.raises(error, match=message):
        compare(**{"index": index} | arguments)
