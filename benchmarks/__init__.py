"""Speed and memory measurements. See README.md beside this file."""
