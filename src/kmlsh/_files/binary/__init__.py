"""Readers of binary formats: arrays, Parquet and Arrow, and the bare layouts."""
