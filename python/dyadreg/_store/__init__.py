"""Fits on disk: the saved file, and the JSON record read back. docs/saving.md specifies both."""
