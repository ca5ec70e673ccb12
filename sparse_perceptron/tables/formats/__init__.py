"""From the bytes of files and named data sets to frames and matrices."""
