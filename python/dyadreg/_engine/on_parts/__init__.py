"""What the core does with whole columns, by passes over rows that are in parts on a cluster."""
