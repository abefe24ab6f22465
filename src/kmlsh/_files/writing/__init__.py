"""Writes files safely, and a user's own table again."""
