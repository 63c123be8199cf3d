"""From a `Fitted` to variances, tests, intervals and diagnostics."""
