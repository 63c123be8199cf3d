"""From a call and its data to a `Design`: which rows are used, and their numbers."""
