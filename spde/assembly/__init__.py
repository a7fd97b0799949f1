"""Writing programs for the compiled loop: where their arrays lie, and what is done to them."""
