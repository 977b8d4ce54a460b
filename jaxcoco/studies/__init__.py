"""The steps of `simulate`: request, programs, checkpoint, regret, notes and progress."""
