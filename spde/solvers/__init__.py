"""From a problem to final states: by its exact law, or by stepping."""
