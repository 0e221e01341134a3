"""Reproduces Katsumata (2020) through nawtpy's public interface."""
