"""The paper's experiments and the comparison on real data: run ``python -m experiments --help``."""
