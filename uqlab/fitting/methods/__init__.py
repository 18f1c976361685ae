"""The methods that `fit` takes, one to a file. MCMC has a folder of its own."""
