"""The steps of `simulate`: its checked request, its programs, its checkpoint and its progress bar."""
