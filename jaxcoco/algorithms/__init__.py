"""One rule a file, each beside its guarantee."""
