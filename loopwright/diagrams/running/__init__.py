"""A run of an assembled diagram: starting it, driving it, and explaining its failure."""
