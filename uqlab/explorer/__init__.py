"""The web page of `uqlab explore`."""
