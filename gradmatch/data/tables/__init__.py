"""From cells, or a DataFrame, to a table, and the role of each of its columns."""
