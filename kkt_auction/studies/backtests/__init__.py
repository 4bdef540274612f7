"""Formats fitted on some past sales, and replayed on the others."""
