"""One reader a file. `registry` has the table of them."""
