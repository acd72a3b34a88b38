"""What every layer uses: array types, errors, the memory guard and safe writing."""
