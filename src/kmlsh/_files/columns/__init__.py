"""From a table's columns, whatever its format, to vectors and names."""
