"""What the data can tell, and how fits and models compare."""
