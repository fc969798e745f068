"""From the bytes of a model file to its blocks and lines, with every parameter still text."""
