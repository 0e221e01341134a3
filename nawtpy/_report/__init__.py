"""What a researcher reads: notes, summaries, tables and plots."""
