"""What every layer uses: array types, the candidate, errors, the memory guard and safe writing."""
