"""Drawing inputs and running batches: seeds, threads, progress and failures."""
