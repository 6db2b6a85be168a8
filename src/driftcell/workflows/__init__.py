"""What the commands and the Python functions do, from a case to a report."""
