"""Train networks through skorch: batches, the weighted step and stopping."""
