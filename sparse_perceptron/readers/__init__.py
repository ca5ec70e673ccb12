"""From the bytes of files and named data sets to frames and matrices, and from those to examples."""
