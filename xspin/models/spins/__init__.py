"""What the Ising and Potts classifiers share."""
