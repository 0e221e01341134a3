"""The tables that users get, and their forms as text, LaTeX, HTML and CSV."""
