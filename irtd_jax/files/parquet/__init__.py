"""Parquet tables, in one file or in a folder of parts."""
