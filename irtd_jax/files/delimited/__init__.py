"""Tables in delimited text: CSV, TSV, and columns between spaces."""
