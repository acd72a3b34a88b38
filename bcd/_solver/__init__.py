"""One fit at given penalties: standardised data in, sparse A and Θ out."""
