"""`prune`, which stands above the index since it takes one for `against`."""
