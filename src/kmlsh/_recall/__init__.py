"""Recall on request: a model plans the tables, and a measurement certifies them."""
