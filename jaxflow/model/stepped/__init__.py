"""Systems that are stated by a function in place of matrices: wave packets, and any ODE."""
