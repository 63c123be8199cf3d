"""From a formula and a table to the sample, the columns and the fixed effects."""
