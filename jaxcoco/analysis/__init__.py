"""Comparators, assumptions and summaries."""
