"""How a radius self-join is steered and measured, and what it holds meanwhile."""

import gc
import weakref

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from sklearn import cluster

import kmlsh
from kmlsh import _native
from kmlsh._base.workers import Workers
from kmlsh._joins import judges, probed_table
from kmlsh._joins.cells import CellPairs, split_tables
from kmlsh._recall.planner import Sampler
from kmlsh._rows.store import Store
from kmlsh._tables.search import Triples
from kmlsh.estimators import DBSCAN
from support import plans

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(4_000, 10))
X = POINTS @ np.linalg.qr(RNG.normal(size=(40, 10)))[0].T
WAYS = [("trees", 1.8), ("probed", 1.8), ("trees", 1.15)]  # the last leaves most rows alone


def true_recall(left, right, radius):
    wanted = np.bincount(KDTree(POINTS).query_pairs(radius, output_type="ndarray").ravel())
    found = np.bincount(np.concatenate([left, right]), minlength=len(wanted))
    return min(found.sum() / wanted.sum(), np.mean(found[wanted > 0] / wanted[wanted > 0]))


@pytest.mark.parametrize(("way", "radius"), WAYS)
def test_a_stream_yields_what_it_said_it_would(way, radius):
    with plans.approximate(way=way):
        stream = kmlsh.iter_radius_join(X, radius, recall=0.9)
        whole, groups = (f(X, radius, recall=0.9) for f in (kmlsh.radius_join, kmlsh.radius_groups))
    left, right = np.hstack([(batch.left, batch.right) for batch in stream])
    assert sorted(zip(left, right, strict=True)) == sorted(
        zip(whole.left, whole.right, strict=True)
    )
    assert stream.recall == whole.recall == groups.recall
    assert max(stream.recall.low, 0.9) <= true_recall(left, right, radius) <= stream.recall.high


@pytest.mark.parametrize(("way", "radius"), WAYS)
def test_pairs_that_are_lost_on_the_way_out_are_counted_as_missed(way, radius, monkeypatch):
    pairs = CellPairs.pairs

    def half(*arguments):
        for part in pairs(*arguments):
            yield Triples(*(column[(part.left + part.right) % 2 == 0] for column in part))

    monkeypatch.setattr(CellPairs, "pairs", half)
    with plans.approximate(way=way), pytest.warns(kmlsh.RecallWarning):
        found = kmlsh.radius_join(X, radius, recall=0.9)
    assert found.recall.low <= true_recall(found.left, found.right, radius) <= found.recall.high
    assert found.recall.value == pytest.approx(0.5, abs=0.12)


@pytest.mark.parametrize(("way", "radius"), WAYS)
def test_groups_pruning_and_clusters_follow_from_the_pairs_whose_recall_they_report(way, radius):
    with plans.approximate(way=way):
        pairs, groups, pruned = (
            f(X, radius, recall=0.9) for f in (kmlsh.radius_join, kmlsh.radius_groups, kmlsh.prune)
        )
        clusters = DBSCAN(radius, min_samples=4, recall=0.9).fit(X)
    assert pairs.recall == groups.recall == pruned.recall == clusters.recall_
    graph, keep = pairs.to_csr(), np.ones(len(X), bool)
    graph = graph.maximum(graph.T)
    assert np.array_equal(groups.labels, connected_components(graph)[1])
    for earlier, later in zip(pairs.left, pairs.right, strict=True):
        keep[later] &= not keep[earlier]
    assert np.array_equal(pruned.keep, keep)
    wanted = cluster.DBSCAN(radius, min_samples=4, metric="precomputed").fit(graph)
    assert np.array_equal(clusters.core_sample_indices_, wanted.core_sample_indices_)
    assert np.array_equal(clusters.labels_, wanted.labels_)


@pytest.mark.parametrize(
    "recall_of",
    [
        lambda rows: kmlsh.radius_groups(rows, 0.5, recall=0.9).recall,
        lambda rows: kmlsh.prune(rows, 0.5, recall=0.9).recall,
        lambda rows: DBSCAN(0.5, min_samples=1, recall=0.9).fit(rows).recall_,
        lambda rows: DBSCAN(0.5, min_samples=2, recall=0.9).fit(rows).recall_,
    ],
    ids=["radius_groups", "prune", "DBSCAN merging", "DBSCAN counting"],
)
def test_a_result_that_lacks_half_of_its_pairs_says_so(recall_of, monkeypatch):
    twins, share = np.repeat(3 * X[:2_000], 2, axis=0) + 0.01 * X, _native.Share
    awake = np.arange(len(X)) % 4 < 2

    def deaf(*arguments):
        *cells, roles, cancelled = arguments
        return share(*cells, (awake * (2 if roles is None else roles)).astype(np.uint8), cancelled)

    monkeypatch.setattr(_native, "Share", deaf)
    with plans.approximate(), pytest.warns(kmlsh.RecallWarning):
        assert recall_of(twins).value == pytest.approx(0.5, abs=0.1)


@pytest.mark.filterwarnings("ignore::kmlsh.RecallWarning")
@pytest.mark.parametrize(("way", "radius"), WAYS)
def test_the_audit_has_no_say(way, radius, monkeypatch):
    checking = Sampler.checking

    def hopeless(sampler):
        sample = checking(sampler)
        sample.neighbours[:] = sample.neighbours[::-1].copy()
        return sample

    with plans.approximate(way=way):
        usual = kmlsh.radius_join(X, radius, recall=0.9)
        monkeypatch.setattr(Sampler, "checking", hopeless)
        misled = kmlsh.radius_join(X, radius, recall=0.9)
    assert misled.recall.high < 0.3
    assert np.array_equal(usual.right, misled.right)


def test_a_judge_that_knows_only_easy_pairs_is_overruled(monkeypatch):
    rng, by_first_table = np.random.default_rng(0), judges.by_first_table
    rows, moves = rng.normal(size=(8_000, 64)), rng.normal(size=(600, 64))
    lengths = np.repeat([0.01, 5], 300) / np.linalg.norm(moves, axis=1)
    rows[:600] = rows[-600:] + lengths[:, None] * moves

    def hopeful(*arguments):
        judge = by_first_table(*arguments)
        return judge._replace(known=judge.known[np.flatnonzero(judge.known.own_rows < 300)])

    monkeypatch.setattr(judges, "by_first_table", hopeful)
    with plans.approximate():
        found = [len(kmlsh.radius_join(rows, 5.001, recall=0.9, seed=seed)) for seed in range(5)]
    assert sum(count >= 540 for count in found) >= 4  # the sample that overrules it is small


def test_a_judge_keeps_a_few_pairs_a_row_and_sees_few_at_a_time(monkeypatch):
    rows, sizes, pairs = X.copy(), [], CellPairs.pairs
    rows[:1_500] = X[0] + 0.01 * X[:1_500]

    def watched(*arguments):
        return (sizes.append(len(part.left)) or part for part in pairs(*arguments))

    monkeypatch.setattr(CellPairs, "pairs", watched)
    with Workers(2) as workers:
        store = Store.of(rows, "euclidean", workers, narrow=True)
        table, rng = next(split_tables(store, 0, 0.5, 0, workers)), np.random.default_rng(0)
        known = judges.by_first_table(store, 0.5, table, 0.95, rng, workers).known
    assert sum(sizes) == round(known.counts @ known.weights) > 500_000
    assert max(sizes) < 70_000
    assert known.neighbours.shape == (len(known), 1)
    assert np.bincount(known.own_rows).max() == 8
    assert np.linalg.norm(rows[known.own_rows] - rows[known.neighbours[:, 0]], axis=1).max() < 0.5


@pytest.mark.parametrize("recall", [0.9, 1.0])
def test_waves_of_guests_are_let_go(recall, monkeypatch):
    guests, waves, held = probed_table.ProbedTable.guests, [], []

    def watched(*arguments):
        for wave in guests(*arguments):
            waves.append(weakref.ref(wave))
            gc.collect(0)
            held.append(sum(ref() is not None for ref in waves))
            yield wave

    monkeypatch.setattr(probed_table, "_LEAST_WAVE_ROWS", 1)
    monkeypatch.setattr(probed_table.ProbedTable, "guests", watched)
    with plans.approximate(way="probed"):
        kmlsh.radius_groups(X, 1.8, recall=recall)
    assert len(waves) >= 12
    assert max(held) <= 3
