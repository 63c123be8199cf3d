"""From variances to tests, intervals and diagnostics."""
