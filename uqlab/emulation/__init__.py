"""Emulators: fast stand-ins for a slow simulator, which know their own error."""
