"""A module for each format, which reads labelled data and writes it back. Each loads on use."""
