"""The one place where data enter: frames and formulas in, clean arrays out."""
