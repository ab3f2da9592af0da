"""What must hold. Each constraint turns itself into blocks, one for each line of the results."""
