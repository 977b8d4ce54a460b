"""The scan, the tiling of seeds and sweeps, executors and checkpoints."""
