"""One fit at given penalties: standardised data in, sparse factors out."""
