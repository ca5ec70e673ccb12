"""What earlier releases stored, and the modules that their pickles name."""
