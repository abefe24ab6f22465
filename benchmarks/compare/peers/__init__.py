"""The libraries that kmlsh is compared with, in the order in which they are swept."""

from .base import Peer
from .faiss_indexes import HNSW, IVFSQ8, FastScan, IVFFlat
from .lorann_index import Lorann
from .pynndescent_index import PyNNDescent
from .scann_index import Scann
from .sklearn_index import BruteForce
from .symphonyqg_index import SymphonyQG

_ALL: tuple[type[Peer], ...] = (
    IVFFlat,
    Lorann,
    Scann,
    SymphonyQG,
    FastScan,
    PyNNDescent,
    HNSW,
    IVFSQ8,
    BruteForce,
)
PEERS = {peer.name: peer for peer in _ALL}

__all__ = ["PEERS", "Peer", "PyNNDescent"]
