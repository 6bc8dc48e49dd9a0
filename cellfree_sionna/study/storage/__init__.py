"""The folder on disk: its header, its records, its lock, earlier formats, and merging."""
