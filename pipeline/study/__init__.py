"""A study: from the text that people write to a validated, immutable description."""
