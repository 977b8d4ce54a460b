"""Comparators, assumptions, summaries and plots."""
