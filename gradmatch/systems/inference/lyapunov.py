"""How fast nearby paths of a fitted system part or meet."""
