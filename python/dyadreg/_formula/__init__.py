"""From the text of a formula, and a table, to columns and to the codes of fixed effects."""
