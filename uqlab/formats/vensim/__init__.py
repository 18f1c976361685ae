"""System-dynamics models from Vensim and XMILE files."""
