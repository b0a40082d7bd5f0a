"""Understanding a rectangle of cells, whichever format held it."""
