"""Runs a formula call from end to end, on data in memory or in batches."""
