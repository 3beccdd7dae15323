"""What every layer uses: warnings and their words, optional imports, and single options."""
