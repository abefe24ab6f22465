"""A folder or a pattern of files as one table: which files count, and how they are joined."""
