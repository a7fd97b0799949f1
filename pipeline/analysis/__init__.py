"""From stored states to named figures and warnings."""
