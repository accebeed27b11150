"""Where the eigenvalues of a pencil lie, and which shifts suit them."""
