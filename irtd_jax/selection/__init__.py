"""Every decision made on held-out entries: one splitter, one score and one stopping rule."""
