"""Finding the parameters that fit best, and the errors round them."""
