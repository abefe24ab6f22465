"""The libraries that kmlsh is compared with, in the order in which they are swept."""

from .base import Peer
from .faiss_indexes import HNSW, IVFSQ8, FastScan, IVFFlat
from .lorann_index import Lorann
from .pipnn_graph import PiPNN
from .pynndescent_index import PyNNDescent
from .rabitq_indexes import RaBitQ, SymphonyQG
from .scann_index import Scann
from .sklearn_index import BruteForce

_ALL: tuple[type[Peer], ...] = (
    FastScan,
    Lorann,
    RaBitQ,
    Scann,
    PyNNDescent,
    PiPNN,
    SymphonyQG,
    HNSW,
    IVFFlat,
    IVFSQ8,
    BruteForce,
)
PEERS = {peer.name: peer for peer in _ALL}

__all__ = ["PEERS", "Peer"]
