"""What a command prints, and a notebook shows."""
