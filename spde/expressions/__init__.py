"""Arithmetic expressions: their trees, and the grammar that reads them from text."""
