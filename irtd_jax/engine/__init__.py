"""The one iteration behind `Auto` and `CP`, made of a structure, a search and some sources."""
