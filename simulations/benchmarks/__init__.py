"""Speed, as a ratio to a peer or to another checkout."""
