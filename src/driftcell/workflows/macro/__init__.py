"""The homogenized problem −Ā:D²ū = f in a box, and the oscillating problems whose limit it is."""
