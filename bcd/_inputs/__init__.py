"""Checks on what users pass in. Everything below the estimators trusts its input."""
