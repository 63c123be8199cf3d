"""From sums to coefficients. Every model ends as weighted least squares on its working columns."""
