"""The algorithms that propose trials, each with its own rules for accepting and stopping."""
