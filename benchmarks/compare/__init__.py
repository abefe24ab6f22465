"""kmlsh against other neighbour libraries, at equal measured recall."""
