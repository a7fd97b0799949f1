"""What a user asks for: `run`, `estimate`, `exact` and `paper`."""
