"""Runs that are made elsewhere: the design that goes out, and the table that comes back."""
