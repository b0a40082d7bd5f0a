"""The tables and figures of Yang, Fang, Li and Zeng."""
