"""All-pairs work: joins, neighbour graphs and groups."""
