"""Excel workbooks, read and patched as the XML that they are (ECMA-376)."""
