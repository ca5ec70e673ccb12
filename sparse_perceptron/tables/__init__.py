"""All that guesses: file formats, kinds of column, the loss and the size. The engine never imports it."""
