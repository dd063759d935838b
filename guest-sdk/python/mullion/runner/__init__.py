"""Makes the host's calls on an operator: columns to rows, bytes to state, and back."""
