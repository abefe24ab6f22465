"""What a report says of other indexes, of its worst queries, and under each metric."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import kmlsh
from kmlsh import selectivity
from kmlsh._model.report import costs, model_wording, wording
from kmlsh._model.report.summary import Cost, Share, TablesNeeded
from kmlsh.selectivity import compare
from support.plans import approximate

RNG = np.random.default_rng(0)
X, Q = RNG.normal(size=(1_200, 40)), RNG.normal(size=(80, 40))
IDS = 7 * np.arange(len(X)) + 3
NAMES = [f"<i>*{number}*\x1b" for number in IDS]
K = 5


def words(report):
    return " ".join(str(report).split())


def found_by(index, queries, distances):
    kth = np.sort(distances)[:, K - 1 : K]
    return (index.knn_search(queries, K).distances <= kth + 1e-9).sum(axis=1)


@pytest.fixture(scope="module")
def linked():
    with approximate():
        index = kmlsh.Index.build(X, recall=0.9, k=K, ids=IDS, names=NAMES)
        return index, compare(index, Q, k=K, max_votes=1)


def test_it_opens_with_the_recall_time_and_memory(linked, tmp_path):
    index, report = linked
    recall, result = found_by(index, Q, cdist(Q, X)).mean() / K, report.to_dict()
    opening = re.search(
        r"an index This index finds (\S+) .*? in \S+ .s a query, and takes (\S+) kB", words(report)
    )
    assert float(opening[1]) == pytest.approx(recall - 0.0005, abs=0.00051)
    index.save(tmp_path / "i.kmlsh")
    assert 1e3 * float(opening[2]) == pytest.approx((tmp_path / "i.kmlsh").stat().st_size, rel=0.02)
    assert [entry["is_this_index"] for entry in result["recall_costs"]] == [True, False, False]
    assert result["recall_costs"][0]["cost"] == result["cost"]
    assert words(report).count("this one") == 1


def test_a_time_is_that_of_one_query_in_its_best_round(monkeypatch):
    clock, slowness = [0.0], iter([9, 9, 5, 7, 2, 8, 3, 6])

    def answers(searcher, queries, *_):
        clock[0] += 1e-6 * next(slowness) * len(queries)

    monkeypatch.setattr(costs, "answers", answers)
    monkeypatch.setattr(costs.time, "thread_time", lambda: clock[0])
    index = kmlsh.Index.build(X)
    truth = costs.Truth(costs.Queries(Q), costs.Question(k=K), None, None)
    with index._workers(1) as workers:
        seconds = costs.seconds_a_query([index._brute_force()] * 2, truth, workers)
    assert seconds == pytest.approx([2e-6, 6e-6])


def test_the_worst_queries_are_those_that_find_least(linked):
    index, report = linked
    distances = cdist(Q, X)
    found, worst = found_by(index, Q, distances), report.to_dict()["worst_queries"]
    assert worst
    assert [entry["found"] for entry in worst] == sorted(found[found < K])[:10]
    for entry in worst:
        assert entry["found"] == found[entry["query"]]
        assert entry["distance"] == pytest.approx(np.sort(distances[entry["query"]])[K - 1])


def test_stored_rows_go_by_id_and_by_a_name_that_stays_text():
    index = kmlsh.Index.build(X, n_tables=5, n_cells=30, ids=IDS, names=NAMES)
    index.remove(IDS[:100])
    report = compare(index, radius=6.5, sample=200, max_votes=1)
    worst = report.to_dict()["worst_queries"]
    assert len(worst) == 10
    for entry in worst:
        row = X[entry["query"] == IDS]
        assert entry["name"] == f"<i>*{entry['query']}*\x1b"
        assert entry["neighbours"] == (cdist(row, X[100:]) <= 6.5).sum() - 1
        assert entry["found"] == len(index.range_search(row, 6.5).ids) - 1
    assert f"&lt;i&gt;*{worst[0]['query']}*" in report._repr_html_()
    assert f"<i>*{worst[0]['query']}* " in str(report)
    assert "\x1b" not in str(report)
    mean = report.to_dict()["search"]["recall_per_query"]["value"]
    assert f"(the mean per query is {str(mean)[:5]})" in words(report)
    assert report.to_dict()["table_costs"][-1]["cost"] == report.to_dict()["cost"]


def test_links_are_held_against_the_fewest_tables_that_find_as_much(linked):
    summary = linked[1]._summary
    half = Share(0.5, 0.4, 0.6)
    own = replace(summary.recall_costs[0], recall=half, cost=Cost(2e-6, 1))
    tables = [replace(entry, cost=Cost(6e-6, 1)) for entry in summary.table_costs]
    summary = replace(summary, recall_costs=[own], table_costs=tables)
    needed = next(entry.m for entry in tables if entry.recall.value >= 0.5)
    text = wording.tables_or_links(summary)[2]
    assert f"It takes {needed} tables to match" in text
    assert text.endswith("the links are 3 times as fast.")
    slow = replace(summary, recall_costs=[replace(own, cost=Cost(12e-6, 1))])
    assert wording.tables_or_links(slow)[2].endswith("the tables are 2 times as fast.")


def test_it_says_when_brute_force_is_as_fast(linked):
    summary = replace(linked[1]._summary, cost=Cost(1e-5, 1))
    for seconds, said in (1e-5, True), (3e-5, False):
        parts = wording.delivered(replace(summary, brute_force_seconds=seconds))
        assert ("no time over brute force" in str(parts)) == said


def test_the_page_has_links_on_the_tables_plot_and_no_exponent(linked):
    html = linked[1]._repr_html_()
    assert "Misses against time" in html
    assert "Misses against rows checked" in html
    assert not re.search(r"\de[-+]\d", re.sub(r"<style>.*</style>|<[^>]*>", "", html, flags=re.S))


def test_a_nominal_dimension_that_predicts_nothing_is_explained_once():
    rows = X[:400, :3] @ np.random.default_rng(1).normal(size=(3, 300))
    text = words(compare(kmlsh.Index.build(rows, n_tables=5), k=K, max_votes=1))
    assert text.count("next to nothing") == 1
    assert not re.search(r"\de[-+]\d", text)


def test_more_tables_than_a_listed_coverage_suggests_are_explained(linked):
    summary = linked[1]._summary
    last = replace(
        summary.curves[-1], coverage=Share(0.991, 0.9, 1), coverage_per_query=Share(0.987, 0.9, 1)
    )
    summary = replace(
        summary,
        curves=[*summary.curves[:-1], last],
        tables_needed=[TablesNeeded(0.99, 17, "predicted")],
    )
    text = " ".join(model_wording.predicted(summary))
    assert "17 for 0.99 (predicted). At 16 tables the share of all pairs reaches 0.99" in text
    assert "the mean per query is only 0.987" in text


@pytest.mark.parametrize("metric", ["hamming", "jaccard"])
@pytest.mark.parametrize("packed", [False, True])
def test_rows_of_bits(metric, packed):
    rows, queries = X[:500] > 0.5, Q > 0.5
    distances = cdist(queries, rows, metric) * (40 if metric == "hamming" else 1)
    if packed:
        rows, queries = np.packbits(rows, axis=1), np.packbits(queries, axis=1)
    index = kmlsh.Index.build(rows, n_tables=5, n_cells=12, metric=metric)
    radius = float(np.quantile(distances, 0.01)) + 1e-6
    report = compare(index, queries, radius=radius, max_votes=1)
    votes = (index.cells(queries)[:, None] == index.cells(rows)).cumsum(axis=2)
    for point in report.to_dict()["curves"]:
        covered = votes[distances <= radius, point["m"] - 1] > 0
        assert point["coverage"]["value"] == pytest.approx(covered.mean())
        assert point["coverage_model"]["nominal"] == pytest.approx(selectivity.p(point["m"], 1, 40))
    assert "500 rows of 40 bits" in words(report)

    report = compare(index, queries, k=K, max_votes=1)
    recall = found_by(index, queries, distances).mean() / K
    assert report.to_dict()["table_costs"][-1]["recall"]["value"] == pytest.approx(recall)
    assert "ties with the k-th" in words(report)


def test_inner_product_is_measured_without_the_model(tmp_path):
    with approximate():
        index = kmlsh.Index.build(X, recall=0.9, k=K, metric="inner_product")
        report = compare(index, Q, k=K)
    result = report.to_dict()
    recall = found_by(index, Q, -Q @ X.T).mean() / K
    assert result["search"]["recall"]["value"] == pytest.approx(recall)
    assert all(entry["recall"]["high"] >= entry["target"] for entry in result["recall_costs"])
    assert result["curves"] == []
    for text in words(report), report._repr_html_(), result["verdict"]:
        assert "The model does not apply to inner product" in text
    assert f"the median query's is {np.median(np.sort(Q @ X.T)[:, -K]):.4g}" in words(report)
    with pytest.warns(UserWarning, match="no curves"):
        report.save(tmp_path / "r.csv")
    with pytest.raises(ValueError, match="inner_product has no radius"):
        compare(index, radius=1)
