"""Shows results: a `Report` holds the facts, a `Document` words them, and a format sets them."""
