"""From final states to figures, and how far those can be trusted."""
