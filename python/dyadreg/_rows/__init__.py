"""Rows as the core takes them: ids coded as units, blocks of numbers, and passes over those."""
