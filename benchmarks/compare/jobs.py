"""The jobs that are timed."""

from dataclasses import dataclass

SETS = ("fashion", "wordnet256", "minilm384", "mpnet768", "glove100", "sift")
QUERIED_SETS = (*SETS, "words256")  # other queries for wordnet256's rows
PILOT_SETS = SETS[:2]  # small, and one of each metric; they choose the builds for the others
THREADS = 2
LEVELS = (0.9, 0.95, 0.99)
MAIN_LEVEL = 0.95

# One rule gives every set its radii.
NEAR_DUPLICATE_SHARE = 0.02  # of the rows have a neighbour within the near radius
WIDE_MEAN_NEIGHBOURS = 30  # a row, or a query, within the wide radius


@dataclass(frozen=True)
class Job:
    """`k` is None for a search by radius. A join's queries are the base rows, and its time
    includes building. Recall is measured on `sweep_rows` or `final_rows` of the queries."""

    name: str
    title: str
    k: int | None
    sweep_rows: int
    final_rows: int
    join: bool = False
    one_at_a_time: bool = False

    @property
    def tuned_as(self) -> str:
        """The job whose sweep chooses this one's parameters."""
        return "knn10" if self.one_at_a_time else self.name

    def runs_at(self, level: float) -> bool:
        return level == MAIN_LEVEL or self.name not in ("knn100", "single")


JOBS = {
    job.name: job
    for job in (
        Job("knn10", "10-NN queries, in batches", 10, 1_000, 10_000),
        Job("range", "Range queries, in batches", None, 2_000, 10_000),
        Job("graph", "10-NN graph", 10, 1_000, 5_000, join=True),
        # Few rows have a near-duplicate, so it takes many to measure that recall.
        Job("join-near", "Radius join, near-duplicates", None, 5_000, 20_000, join=True),
        Job("join-wide", "Radius join, tens of neighbours", None, 2_000, 10_000, join=True),
        Job("knn100", "100-NN queries, in batches", 100, 500, 2_000),
        Job("single", "10-NN queries, one at a time", 10, 0, 2_000, one_at_a_time=True),
    )
}

FASTEST = "fastest peer"


@dataclass(frozen=True)
class Headline:
    """A speed-up over `rivals` at MAIN_LEVEL, as a geometric mean and on the worst set."""

    title: str
    jobs: tuple[str, ...]
    rivals: tuple[str, ...] = (FASTEST,)


HEADLINES = (
    Headline("10-NN graph", ("graph",)),
    Headline("Radius joins", ("join-near", "join-wide")),
    Headline("Range queries, in batches", ("range",)),
    Headline("10-NN queries, in batches", ("knn10",)),
    Headline("10-NN queries, one at a time", ("single",)),
    Headline("10-NN graph", ("graph",), ("pynndescent", "lorann")),
    Headline("10-NN queries, one at a time", ("single",), ("faiss-hnsw",)),
)
