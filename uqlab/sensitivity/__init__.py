"""Which inputs an output's uncertainty comes from."""
