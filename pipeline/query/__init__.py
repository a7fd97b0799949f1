"""Asking questions of a finished store."""
