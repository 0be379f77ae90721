"""Estimates and tables: their arithmetic, summaries, printing and export."""
