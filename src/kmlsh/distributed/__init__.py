"""Joins and pruning of Dask arrays, for data that is larger than one machine or than its memory."""

try:
    import dask.array
    import dask.dataframe
    import dask.distributed
except ImportError as error:
    raise ImportError("joins on a cluster need Dask: pip install 'kmlsh[dask]'") from error

from kmlsh.distributed._api import JoinResult, PruneResult, knn_join, prune, radius_join

del dask
__all__ = ["JoinResult", "PruneResult", "knn_join", "prune", "radius_join"]
