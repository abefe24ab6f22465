"""Files: readers for vectors as people keep them, and safe writing."""
