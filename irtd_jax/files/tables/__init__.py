"""From a table's columns to a tensor, and from a completed tensor back to the table."""
