"""What every experiment runs on: methods and rivals, timing, the store and the reports."""
