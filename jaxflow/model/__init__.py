"""What a problem is made of: grid, system, objectives and constraints."""
