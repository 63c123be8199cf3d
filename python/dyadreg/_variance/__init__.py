"""From a fitted model to variances. `kinds` lists them, with the sums that each one needs."""
