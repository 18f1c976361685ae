"""Which option wins, what would change that, and what is worth measuring first."""
