"""The soft-spin model: continuous spins, for values and their errors."""
