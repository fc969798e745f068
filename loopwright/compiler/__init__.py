"""From Python or text to machine code."""
