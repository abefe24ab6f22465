"""Neighbour search by multi-k-means hashing."""
