"""Times to an event: Kaplan-Meier curves, what they give, and the Cox model."""
