"""Parameters, distributions, errors, tables, and what all results share."""
