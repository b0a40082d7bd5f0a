"""A rectangle of cells, whichever format held it: its words, its frame and its header."""
