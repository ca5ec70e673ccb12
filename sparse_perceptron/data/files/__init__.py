"""Readers of users' files. `reader.read_file` is the way in."""
