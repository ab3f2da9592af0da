"""What a solver sees of a problem: variables, their map to samples, J, and constraint blocks."""
