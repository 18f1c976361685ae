"""Where equation models settle, and what moves that point."""
