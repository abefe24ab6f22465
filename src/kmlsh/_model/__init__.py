"""The selectivity model: cells as random cubes, and its calibration to measurements."""
