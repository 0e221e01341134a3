"""What sets several results side by side: the summary, and tables of effects."""
