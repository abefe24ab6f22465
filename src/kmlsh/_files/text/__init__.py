"""Readers of text: delimited tables, JSON and word vectors."""
