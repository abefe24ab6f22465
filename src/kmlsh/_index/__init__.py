"""The index: tables that are kept, searched, changed and saved."""
