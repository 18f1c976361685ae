"""`Model` and its adapters."""
