"""What a run computes from the generator. Each quantity is one module here, and is found by `quantities_of`."""
