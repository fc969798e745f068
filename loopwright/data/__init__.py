"""Reading measurements from CSV, TSV and MAT files, as people and their programs save them."""
