"""The one solver behind every estimator: standardised data in, sparse factors out."""
