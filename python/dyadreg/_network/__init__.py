"""From matrices, graphs, ties and tables of units to a table of pairs."""
