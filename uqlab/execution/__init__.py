"""Drawing inputs and running batches: seeds, executors, checkpoints, progress and failures."""
