"""The derivative of a run by the numbers of its program."""
