"""Runs from start to finish: methods, lanes, batches, results and checkpoints."""
