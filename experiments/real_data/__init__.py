"""The defaults on public tables, series, maps and pictures, against other tools."""
