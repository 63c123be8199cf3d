"""Shows a result: a `Report` holds the facts, a `Document` words them, and a format sets them."""
