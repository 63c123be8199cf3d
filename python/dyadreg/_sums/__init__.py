"""From blocks of rows to sums that merge. A source knows only how to run a pass over its blocks."""
